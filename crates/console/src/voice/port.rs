//! The one UDP port that every browser uses. Each is known by the user name in its ICE checks, and then by address.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use rtc::stun::attributes::ATTR_USERNAME;
use rtc::stun::message::{Message, is_stun_message};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

/// How many datagrams may wait for one browser's connection, and how many of its addresses are remembered.
const QUEUE: usize = 128;
const MAX_ADDRESSES: usize = 16;

type Datagram = (SocketAddr, Vec<u8>);

#[derive(Clone)]
pub(crate) struct Port(Arc<(UdpSocket, Mutex<Routes>)>);

#[derive(Default)]
struct Routes {
    by_name: HashMap<String, (mpsc::Sender<Datagram>, VecDeque<SocketAddr>)>,
    by_address: HashMap<SocketAddr, mpsc::Sender<Datagram>>,
}

/// What comes for one connection, until this is dropped.
pub(super) struct Inlet {
    pub(super) datagrams: mpsc::Receiver<Datagram>,
    name: String,
    port: Port,
}

impl Drop for Inlet {
    fn drop(&mut self) {
        let mut routes = self.port.0.1.lock();
        routes
            .by_name
            .remove(&self.name)
            .into_iter()
            .flat_map(|route| route.1)
            .for_each(|address| drop(routes.by_address.remove(&address)));
    }
}

fn user_name(datagram: &[u8]) -> Option<String> {
    let mut message = Message::new();
    message.unmarshal_binary(Some(datagram).filter(|datagram| is_stun_message(datagram))?).ok()?;
    Some(String::from_utf8(message.get(ATTR_USERNAME).ok()?).ok()?.split_once(':')?.0.to_owned())
}

impl Port {
    pub(crate) fn new(socket: UdpSocket) -> Self {
        Self(Arc::new((socket, Mutex::default())))
    }

    pub(super) fn open(&self, name: String) -> Inlet {
        let (sender, datagrams) = mpsc::channel(QUEUE);
        self.0.1.lock().by_name.insert(name.clone(), (sender, VecDeque::new()));
        Inlet { datagrams, name, port: self.clone() }
    }

    pub(super) fn send(&self, datagram: &[u8], to: SocketAddr) {
        drop(self.0.0.try_send_to(datagram, to));
    }

    pub(crate) async fn receive(self) {
        let mut buffer = [0; 2048];
        loop {
            let Ok((length, from)) = self.0.0.recv_from(&mut buffer).await else { continue };
            let Routes { by_name, by_address } = &mut *self.0.1.lock();
            // An address is never taken from another browser.
            if !by_address.contains_key(&from)
                && let Some((sender, addresses)) =
                    user_name(&buffer[..length]).and_then(|name| by_name.get_mut(&name))
            {
                addresses
                    .drain(..addresses.len().saturating_sub(MAX_ADDRESSES - 1))
                    .for_each(|oldest| drop(by_address.remove(&oldest)));
                addresses.push_back(from);
                by_address.insert(from, sender.clone());
            }
            by_address.get(&from).map(|sender| sender.try_send((from, buffer[..length].to_vec())));
        }
    }
}
