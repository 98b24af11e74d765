//! A message on its way out, to one receiver.

use std::ops::Range;

use talkburst_wire::msrp::{ByteRange, CPIM, Flag, Head, Kind, LegState, Status};

use super::{Distributor, MessageId, Peer};
use crate::{ParticipantId, Time};

/// The least and the most octets in a chunk. The least is what RFC 4975 has every relay take whole.
const CHUNK_SIZES: (u64, u64) = (2048, 64 << 10);
/// What one chunk for each receiver may add up to, within those sizes.
const CHUNK_BUDGET: u64 = 4 << 20;

/// What to write to a connection.
#[derive(Debug)]
pub enum Transmit<S> {
    /// A whole frame.
    Frame(Vec<u8>),
    /// A SEND that still lacks its content.
    Chunk(Box<Chunk<S>>),
}

/// Part of a message.
#[derive(Debug)]
pub struct Chunk<S> {
    /// Where its content is.
    pub spool: S,
    /// Which octets of the spool it carries.
    pub content: Range<u64>,
    head: Head,
    /// What it carries of the envelope.
    start: Vec<u8>,
    flag: Flag,
}

impl<S> Chunk<S> {
    /// The frame, with that content.
    pub fn encode(self, content: &[u8], mut random: impl FnMut() -> u32) -> Vec<u8> {
        let (mut head, body) = (self.head, [&self.start, content].concat());
        let stem = std::mem::take(&mut head.transaction);
        while head.transaction.is_empty() || head.is_ended_by(&body) {
            head.transaction = format!("{stem}.{:08x}", random());
        }
        head.encode(CPIM, &body, self.flag)
    }
}

impl Peer {
    /// Without a connection there is no head.
    pub(super) fn head(&self, kind: Kind, transaction: String) -> Option<Head> {
        self.paths.as_ref().map(|(to, from)| Head::new(kind, transaction, to, from))
    }
}

impl<S: Clone> Distributor<S> {
    /// The next thing for a participant's connection. Messages take turns, a chunk each.
    pub fn poll_transmit(&mut self, to: ParticipantId, now: Time) -> Option<Transmit<S>> {
        let peer = self.peers.get_mut(&to)?;
        if let Some(frame) = peer.frames.pop_front() {
            return Some(Transmit::Frame(frame));
        }
        let is_relayed = peer.paths.as_ref()?.0.contains(' ');
        for turn in 0..peer.queue.len() {
            let id = peer.queue[turn];
            let message = self.messages.get_mut(&id)?;
            let size = if is_relayed { 0 } else { CHUNK_BUDGET / message.deliveries.len() as u64 };
            let (delivery, size) =
                (message.deliveries.get_mut(&to)?, size.clamp(CHUNK_SIZES.0, CHUNK_SIZES.1));
            let (start, full) = (delivery.sent, delivery.sent + size);
            let mut end = if full <= message.available { full } else { message.flushed };
            if message.arriving.is_some() {
                // The last octet goes with the flag that ends the message.
                end = end.min(message.total.map_or(end, |total| total.saturating_sub(1)));
            }
            let is_last = message.arriving.is_none() && end == message.available;
            if end <= start && !is_last {
                continue;
            }
            if delivery.acknowledged >= start {
                delivery.since = now;
            }
            (delivery.sent, delivery.is_all_sent) = (end, is_last);
            peer.queue.remove(turn);
            peer.queue.extend((!is_last).then_some(id));

            // A chunk above 2,048 octets must be interruptible (RFC 4975 section 7.1.1).
            let range = ByteRange {
                offset: start,
                end: (end - start <= CHUNK_SIZES.0).then_some(end),
                total: message.total,
            };
            // The transaction id says what a response is about, so nothing is kept for each chunk.
            let head = peer.head(Kind::Send, format!("{:x}.{end:x}", id.0))?;
            let head = head.with("Message-ID", message_id(self.random, id)).with("Byte-Range", range);
            let length = message.envelope.len() as u64;
            return Some(Transmit::Chunk(Box::new(Chunk {
                spool: message.spool.clone(),
                content: start.saturating_sub(length)..end.saturating_sub(length),
                head: head.with("Success-Report", "yes").with("Failure-Report", "yes"),
                start: message.envelope[start.min(length) as usize..end.min(length) as usize].to_vec(),
                flag: if is_last { Flag::Complete } else { Flag::More },
            })));
        }
        None
    }

    /// Takes a receiver's response or REPORT.
    pub fn handle_reply(&mut self, from: ParticipantId, head: &Head, now: Time) -> Option<()> {
        let hex = |text: &str| u64::from_str_radix(text, 16).ok();
        let (id, end, status) = match &head.kind {
            Kind::Response(status) => {
                let mut parts = head.transaction.split('.');
                (hex(parts.next()?)?, hex(parts.next()?), status.clone())
            }
            _ => {
                let id = head.message_id()?.strip_prefix(&format!("{:08x}", self.random))?;
                (hex(id)?, head.range().and_then(|range| range.end), head.status()?)
            }
        };
        let id = MessageId(id.try_into().ok()?);
        let message = self.messages.get_mut(&id)?;
        let delivery = message.deliveries.get_mut(&from)?;
        if !status.is_ok() {
            // In our reports 403 stands for hold.
            self.conclude(
                id,
                from,
                LegState::Done(if status.code == Status::FORBIDDEN { Status::STOP } else { status.code }),
            );
            return Some(());
        }
        let end = end.unwrap_or(0).min(delivery.sent);
        if head.kind == Kind::Report && head.range().is_some_and(|range| range.offset <= delivery.confirmed) {
            message.has_news |= end > delivery.confirmed;
            delivery.confirmed = delivery.confirmed.max(end);
        }
        if end > delivery.acknowledged {
            (delivery.acknowledged, delivery.since) = (end, now);
        }
        if delivery.is_all_sent && delivery.confirmed == delivery.sent {
            self.conclude(id, from, LegState::Done(Status::OK));
        }
        Some(())
    }

    /// Gives a delivery its outcome, unless it has one. A receiver that has only the start is told to drop it.
    pub(super) fn conclude(&mut self, id: MessageId, to: ParticipantId, outcome: LegState) {
        let Some(message) = self.messages.get_mut(&id) else { return };
        let Some(delivery) = message.deliveries.get_mut(&to).filter(|delivery| delivery.outcome.is_none())
        else {
            return;
        };
        delivery.outcome = Some(outcome);
        (message.pending, message.has_news) = (message.pending - 1, true);
        if let Some(peer) = self.peers.get_mut(&to) {
            peer.queue.retain(|&queued| queued != id);
            let abort = peer
                .head(Kind::Send, format!("abort{:x}", id.0))
                .filter(|_| delivery.sent > 0 && !delivery.is_all_sent);
            let range = ByteRange { offset: delivery.sent, end: None, total: message.total };
            peer.frames.extend(abort.map(|head| {
                let head = head.with("Message-ID", message_id(self.random, id)).with("Byte-Range", range);
                head.with("Failure-Report", "no").encode(CPIM, &[], Flag::Aborted)
            }));
            self.woken.insert(to);
        }
        self.finish_if_delivered(id);
    }
}

fn message_id(random: u32, id: MessageId) -> String {
    format!("{random:08x}{:x}", id.0)
}
