//! The distribution of Discrete Media (6.4.6) and its reports (7.12, 7.13).
//!
//! A message's content is kept once, in a spool that the driver provides, and each receiver is sent it at its own
//! pace. A slow receiver therefore holds up nobody else.

mod arrival;
mod delivery;
mod reports;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use talkburst_wire::msrp::{LegState, Status};
use talkburst_wire::sdp::{Connection, StreamId};

pub use arrival::{Origin, Progress};
pub use delivery::{Chunk, Transmit};

use super::{Key, Session};
use crate::{ParticipantId, Time};

/// How often timeouts are looked for, and progress is reported.
const TICK: Duration = Duration::from_millis(250);
/// How long a message waits for a receiver that has yet to connect.
const CONNECTION_WAIT: Duration = Duration::from_secs(5);
/// How long a participant with no stream but messages may stay without its connection.
const ABSENCE: Duration = Duration::from_secs(30);

/// One message, counted from 1 in its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MessageId(u32);

/// One session's messages. `S` is a handle to a message's content, dropped when the message is over.
///
/// # Driving it
///
/// Call [`follow`](Self::follow) whenever a participant has joined, renegotiated or left. After any call that takes
/// `&mut self`, drain [`poll_transmit`](Self::poll_transmit) for each of [`take_woken`](Self::take_woken), as fast as
/// its connection allows, and call [`handle_timeout`](Self::handle_timeout) at [`deadline`](Self::deadline).
#[derive(Debug)]
pub struct Distributor<S> {
    /// How long a sender or a receiver may stall.
    timeout: Duration,
    /// Keeps Message-IDs apart from those of earlier processes.
    random: u32,
    last_id: u32,
    peers: HashMap<ParticipantId, Peer>,
    messages: BTreeMap<MessageId, Message<S>>,
    /// When each peer that is to be given up loses its place.
    absent: BTreeMap<ParticipantId, Time>,
    next_tick: Time,
    woken: BTreeSet<ParticipantId>,
}

/// A participant with an MSRP stream.
#[derive(Debug)]
struct Peer {
    /// As offered.
    connection: Box<Connection>,
    sends: bool,
    receives: bool,
    needs_connection: bool,
    /// To-Path and From-Path, while it is connected.
    paths: Option<(String, String)>,
    /// Reports and aborts, which go before any chunk.
    frames: VecDeque<Vec<u8>>,
    /// The messages that it has yet to be sent the end of, the next in turn first.
    queue: VecDeque<MessageId>,
}

#[derive(Debug)]
struct Message<S> {
    sender: ParticipantId,
    origin: Origin,
    spool: S,
    /// The CPIM headers that receivers get.
    envelope: Vec<u8>,
    /// Octets of envelope and content: those that are here, those of the chunks that have ended, and all.
    available: u64,
    flushed: u64,
    total: Option<u64>,
    /// When its latest octets came, until it is whole.
    arriving: Option<Time>,
    deliveries: BTreeMap<ParticipantId, Delivery>,
    /// How many of them have no outcome yet.
    pending: usize,
    has_news: bool,
}

#[derive(Debug)]
struct Delivery {
    uri: String,
    sent: u64,
    is_all_sent: bool,
    /// By the next hop's responses.
    acknowledged: u64,
    /// By the receiver's reports.
    confirmed: u64,
    /// Since when the receiver has been waited for.
    since: Time,
    outcome: Option<LegState>,
    /// It takes no messages, or none now. That is reported, but is no failure of the message.
    is_left_out: bool,
    /// What the sender was last told, by a progress report and by a final one.
    reported: Option<LegState>,
    is_finally_reported: bool,
}

impl<S: Clone> Distributor<S> {
    /// For a session as it is now.
    pub fn new(session: &Session, timeout: Duration, random: u32, now: Time) -> Self {
        let (peers, messages, absent, woken) = Default::default();
        let mut distributor =
            Self { timeout, random, last_id: 0, peers, messages, absent, next_tick: now, woken };
        session.participants().keys().for_each(|&id| distributor.follow(session, id, now));
        distributor
    }

    /// Brings what is known of a participant up to date.
    pub fn follow(&mut self, session: &Session, id: ParticipantId, now: Time) {
        let offered = session.offered(id, StreamId::MESSAGE).zip(session.participants().get(&id));
        let Some((stream, participant)) = offered else {
            self.disconnected(id, Status::NO_SESSION, now);
            self.absent.remove(&id);
            return drop(self.peers.remove(&id));
        };
        let (receives, Some(connection)) = (stream.receives(), stream.connection) else { return };
        let (paths, frames, queue) =
            self.peers.remove(&id).map(|known| (known.paths, known.frames, known.queue)).unwrap_or_default();
        let is_silenced =
            participant.rights.max_priority == Some(talkburst_wire::mbcp::Priority::ReceiveOnly);
        let needs_connection = Session::has_only_connections(participant);
        if needs_connection && paths.is_none() {
            self.absent.entry(id).or_insert(now + ABSENCE);
        } else {
            self.absent.remove(&id);
        }
        let sends = stream.direction.sends && !is_silenced;
        self.peers.insert(id, Peer { connection, sends, receives, needs_connection, paths, frames, queue });
        // 7.4.3.
        let waiting = self.peers.get(&id).filter(|_| !receives).map(|peer| peer.queue.clone());
        waiting
            .into_iter()
            .flatten()
            .for_each(|message| self.conclude(message, id, LegState::Done(Status::FORBIDDEN)));
    }

    /// Whether this participant has an MSRP stream.
    pub fn serves(&self, id: ParticipantId) -> bool {
        self.peers.contains_key(&id)
    }

    /// A request with this key and these paths has come over a new connection (RFC 4975 section 5.4). It replaces
    /// any earlier one, which a client that has moved cannot close.
    pub fn connected(
        &mut self,
        session: &Session,
        key: Key,
        tls: bool,
        (to_path, from_path): (&str, &str),
        now: Time,
    ) -> Result<ParticipantId, Status> {
        let found = session.holder(key).and_then(|holder| Some((holder.id, self.peers.get(&holder.id)?)));
        let (id, peer) = found.ok_or_else(|| Status::new(Status::NO_SESSION, "there is no such session"))?;
        if peer.connection.tls && !tls {
            return Err(Status::new(Status::FORBIDDEN, "this session was negotiated with TLS"));
        }
        if peer.paths.is_some() {
            self.disconnected(id, Status::NO_SESSION, now);
        }
        let own = to_path.rsplit(' ').next().unwrap_or_default();
        self.peers.entry(id).and_modify(|peer| peer.paths = Some((from_path.to_owned(), own.to_owned())));
        self.absent.remove(&id);
        self.woken.insert(id);
        Ok(id)
    }

    /// Its connection has ended. What was on its way over it fails with this status.
    pub fn disconnected(&mut self, id: ParticipantId, status: u16, now: Time) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.paths = None;
        peer.frames.clear();
        if peer.needs_connection {
            self.absent.insert(id, now + ABSENCE);
        }
        for message in self.messages.keys().copied().collect::<Vec<_>>() {
            if self.messages.get(&message).is_some_and(|it| it.sender == id && it.arriving.is_some()) {
                self.discard(message);
            }
            self.conclude(message, id, LegState::Done(status));
        }
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn deadline(&self) -> Option<Time> {
        Some(self.next_tick).filter(|_| !self.messages.is_empty() || !self.absent.is_empty())
    }

    /// Fails what has stalled, and reports progress.
    pub fn handle_timeout(&mut self, session: &mut Session, now: Time) {
        if now < self.next_tick {
            return;
        }
        self.next_tick = now + TICK;
        for (&id, until) in self.absent.iter_mut().filter(|absent| *absent.1 <= now) {
            *until = now + ABSENCE;
            session.give_up_on(id);
        }
        for id in self.messages.keys().copied().collect::<Vec<_>>() {
            session.note_activity(now);
            let Some(message) = self.messages.get(&id) else { continue };
            if message.arriving.is_some_and(|latest| now.since(latest) >= self.timeout) {
                self.abort(
                    session,
                    id,
                    Some(&Status::new(Status::TIMEOUT, "the rest of the message did not come")),
                    now,
                );
                continue;
            }
            let failure = |(&to, delivery): (&ParticipantId, &Delivery)| {
                let waited = now.since(delivery.since);
                let is_connected = self.peers.get(&to).is_some_and(|peer| peer.paths.is_some());
                let is_due = delivery.is_all_sent || delivery.acknowledged < delivery.sent;
                match delivery.outcome {
                    None if !is_connected && waited >= CONNECTION_WAIT.min(self.timeout) => {
                        Some((to, Status::NO_SESSION))
                    }
                    None if is_due && waited >= self.timeout => Some((to, Status::TIMEOUT)),
                    _ => None,
                }
            };
            for (to, status) in message.deliveries.iter().filter_map(failure).collect::<Vec<_>>() {
                self.conclude(id, to, LegState::Done(status));
            }
            self.report(id);
        }
    }

    /// Those who may have something new to be sent.
    pub fn take_woken(&mut self) -> BTreeSet<ParticipantId> {
        std::mem::take(&mut self.woken)
    }
}
