//! A thread that finds each destination's next hop, so that its worker never waits for the kernel's tables.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use super::frame::Macs;
use super::netlink::{Mac, Netlink, News};

/// How many questions, and how many answers, may wait. One that does not fit is asked again.
const QUEUE: usize = 16_384;
/// How soon a change in the kernel's tables is noticed.
const NEWS_INTERVAL: Duration = Duration::from_millis(50);
/// The least MTU of IPv6. Larger packets are left to the kernel, which knows each path's.
pub(super) const MAX_PACKET: usize = 1280;

/// A worker's end.
pub(super) struct Resolver {
    pub(super) questions: SyncSender<IpAddr>,
    /// Each with the generation that it is of.
    pub(super) answers: Receiver<(IpAddr, Option<Macs>, u32)>,
    /// Rises when the answers so far may be wrong.
    pub(super) generation: Arc<AtomicU32>,
}

struct Tables {
    interface: u32,
    source: IpAddr,
    kernel: Netlink,
    /// Absent while the interface cannot be used.
    own: Option<Mac>,
    /// The next hops in this generation's answers.
    neighbours: HashMap<IpAddr, Mac>,
}

impl Resolver {
    pub(super) fn start(interface: u32, source: IpAddr) -> anyhow::Result<Self> {
        let (mut changes, kernel) = (Netlink::open(true)?, Netlink::open(false)?);
        let mut tables = Tables { interface, source, kernel, own: None, neighbours: HashMap::new() };
        tables.start_afresh();
        anyhow::ensure!(tables.own.is_some(), "it is not Ethernet with an MTU of {MAX_PACKET} or more");
        let ((questions, asked), (answering, answers)) = (sync_channel(QUEUE), sync_channel(QUEUE));
        let generation = Arc::new(AtomicU32::new(0));
        let current = generation.clone();
        std::thread::Builder::new().name("relay-routes".to_owned()).spawn(move || {
            loop {
                let question = asked.recv_timeout(NEWS_INTERVAL);
                if std::iter::from_fn(|| changes.news()).filter(|news| tables.is_outdated_by(news)).count()
                    > 0
                {
                    tables.start_afresh();
                    current.fetch_add(1, Relaxed);
                }
                match question {
                    Ok(to) => drop(answering.try_send((to, tables.find(to), current.load(Relaxed)))),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        })?;
        Ok(Self { questions, answers, generation })
    }
}

impl Tables {
    fn start_afresh(&mut self) {
        self.own =
            self.kernel.link(self.interface).filter(|link| link.1 as usize >= MAX_PACKET).map(|link| link.0);
        self.neighbours.clear();
    }

    fn is_outdated_by(&self, news: &News) -> bool {
        match news {
            News::Neighbour(interface, ip, mac) => {
                *interface == self.interface
                    && self.neighbours.get(ip).is_some_and(|known| Some(known) != mac.as_ref())
            }
            News::Other => true,
        }
    }

    fn find(&mut self, to: IpAddr) -> Option<Macs> {
        let (own, (_, hop)) =
            (self.own?, self.kernel.route(self.source, to).filter(|route| route.0 == self.interface)?);
        let mac =
            self.neighbours.get(&hop).copied().or_else(|| self.kernel.neighbour(self.interface, hop))?;
        self.neighbours.insert(hop, mac);
        [mac, own].as_flattened().try_into().ok()
    }
}
