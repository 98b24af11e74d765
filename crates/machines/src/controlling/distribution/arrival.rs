//! A message on its way in.

use std::collections::BTreeMap;

use talkburst_wire::mbcp::Priority;
use talkburst_wire::msrp::{Envelope, Head, Identity, LegState, Status, Wishes};
use talkburst_wire::sdp::StreamId;

use super::{Delivery, Distributor, Message, MessageId};
use crate::controlling::{ParticipantRecord, Session};
use crate::participating::address;
use crate::{ParticipantId, Time};

/// The most messages of one sender that are not yet delivered to everyone.
const MAX_UNDER_WAY: usize = 256;

/// A message as its sender knows it.
#[derive(Clone, Debug)]
pub struct Origin {
    pub(super) message_id: String,
    pub(super) wishes: Wishes,
    pub(super) wants_success: bool,
    pub(super) wants_failure: bool,
    /// It has asked for REPORTs in so many words (7.12.3).
    pub(super) takes_reports: bool,
    /// The length of the sender's envelope.
    pub(super) overhead: u64,
    /// Its size with that envelope, where the content is not the sender's own but was fetched for it.
    pub(super) size: Option<u64>,
    /// Those whom the sender has called, and who have not answered.
    unanswered: Vec<String>,
}

impl Origin {
    /// From a message's first chunk, and its envelope of this length.
    pub fn new(first: &Head, envelope: &Envelope, length: u64) -> Self {
        let (wants_success, wants_failure) = (first.wants_success(), first.wants_failure());
        // 7.13.5.
        let progress = envelope.wishes.progress.filter(|_| wants_success && wants_failure);
        Self {
            message_id: first.message_id().unwrap_or_default().to_owned(),
            wishes: Wishes { progress, ..envelope.wishes },
            wants_success,
            wants_failure,
            takes_reports: wants_success
                || first.get("Failure-Report").is_some_and(|value| value.eq_ignore_ascii_case("yes")),
            overhead: length,
            size: None,
            unanswered: Vec::new(),
        }
    }

    /// Has the reports name these users, whom the sender has called and who are not there.
    #[must_use]
    pub fn missing(self, unanswered: Vec<String>) -> Self {
        Self { unanswered, ..self }
    }

    /// For a reference of this size (7.15).
    #[must_use]
    pub fn referring(self, size: u64) -> Self {
        Self { size: Some(size), ..self }
    }
}

/// How far the octets that have come take their message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Their chunk goes on.
    InChunk,
    /// They end a chunk.
    Chunk,
    /// They end the message.
    Whole,
}

impl Delivery {
    fn new(uri: String, refusal: Option<u16>, now: Time) -> Self {
        Self {
            uri,
            sent: 0,
            is_all_sent: false,
            acknowledged: 0,
            confirmed: 0,
            since: now,
            outcome: refusal.map(LegState::Done),
            is_left_out: refusal.is_some(),
            reported: None,
            is_finally_reported: false,
        }
    }
}

impl<S: Clone> Distributor<S> {
    /// Checks that a participant may send a message now, or go on with one.
    pub fn admit(&self, session: &mut Session, sender: ParticipantId, now: Time) -> Result<(), Status> {
        if !self.peers.get(&sender).is_some_and(|peer| peer.sends) {
            let rights = session.participants().get(&sender).map(|sender| sender.rights.max_priority);
            let why = if rights == Some(Some(Priority::ReceiveOnly)) {
                "this user may only receive"
            } else {
                "the offer does not send messages"
            };
            return Err(Status::new(Status::FORBIDDEN, why));
        }
        match session.admit_chunk(sender, now) {
            true => Ok(()),
            false => Err(Status::new(Status::STOP, "no permission to send: messages need their floor")),
        }
    }

    /// Checks that a reference may be followed (7.15).
    pub fn admit_reference(session: &Session) -> Result<(), Status> {
        match session.floor_of(StreamId::MESSAGE) {
            Some(_) => {
                Err(Status::new(Status::FORBIDDEN, "a reference needs messages that are bound to no floor"))
            }
            None => Ok(()),
        }
    }

    /// Starts a message whose content will go into `spool`, and has this `size` if that is known. Its receivers are
    /// those who are in the session now.
    pub fn begin(
        &mut self,
        session: &mut Session,
        (sender, mut origin): (ParticipantId, Origin),
        mut envelope: Envelope,
        (spool, size): (S, Option<u64>),
        now: Time,
    ) -> Result<MessageId, Status> {
        session.note_activity(now);
        let talker = session.participants().get(&sender);
        let talker = talker.ok_or_else(|| Status::new(Status::NO_SESSION, "the sender has left"))?;
        let unread = self.peers.get(&sender).map_or(0, |peer| peer.frames.len());
        if unread >= MAX_UNDER_WAY
            || self.messages.values().filter(|message| message.sender == sender).count() >= MAX_UNDER_WAY
        {
            return Err(Status::new(
                Status::STOP,
                format!("{MAX_UNDER_WAY} messages of this sender are under way"),
            ));
        }
        // Whatever the sender has written, receivers see who it is to them (8.2).
        let (address, nick_name) = talker.shown_as();
        envelope.from = Some(Identity { address, nick_name });
        envelope.to = Some(Identity {
            address: address::Identity::group(&session.record().name).uri(),
            nick_name: None,
        });
        envelope.wishes = Wishes::default();

        self.last_id = self.last_id.wrapping_add(1);
        let id = MessageId(self.last_id);
        let delivery = |listener: &ParticipantRecord| {
            let refusal = match self.peers.get_mut(&listener.id) {
                Some(peer) if !peer.receives => Some(Status::FORBIDDEN),
                Some(peer) if peer.connection.accepts(envelope.content_type()) => {
                    peer.queue.push_back(id);
                    None
                }
                _ => Some(Status::UNSUPPORTED_TYPE),
            };
            (listener.id, Delivery::new(listener.shown_as().0, refusal, now))
        };
        let audience = session.participants().values().filter(|listener| session.reaches(talker, listener));
        // They have no ids, and participants count from the other end.
        let unanswered = (0..u32::MAX).rev().map(ParticipantId).zip(std::mem::take(&mut origin.unanswered));
        let unanswered =
            unanswered.map(|(id, user)| (id, Delivery::new(user, Some(Status::UNANSWERED), now)));
        let deliveries: BTreeMap<_, _> = audience.map(delivery).chain(unanswered).collect();
        let envelope = envelope.encode();
        let length = envelope.len() as u64;
        let message = Message {
            sender,
            origin,
            spool,
            envelope,
            available: length,
            flushed: 0,
            total: size.map(|size| length.saturating_add(size)),
            arriving: Some(now),
            pending: deliveries.values().filter(|delivery| delivery.outcome.is_none()).count(),
            deliveries,
            has_news: true,
        };
        self.messages.insert(id, message);
        Ok(id)
    }

    /// Where a message's content goes, unless the message has been given up.
    pub fn spool(&self, id: MessageId) -> Result<S, Status> {
        let spool = self.messages.get(&id).map(|message| message.spool.clone());
        spool.ok_or_else(|| Status::new(Status::STOP, "the message has been given up"))
    }

    /// So many more octets of content are in the spool.
    pub fn arrived(
        &mut self,
        session: &mut Session,
        id: MessageId,
        octets: u64,
        progress: Progress,
        now: Time,
    ) {
        let Some(message) = self.messages.get_mut(&id) else { return };
        message.available += octets;
        message.arriving = (progress != Progress::Whole).then_some(now);
        if progress != Progress::InChunk {
            message.flushed = message.available;
        }
        if progress == Progress::Whole {
            message.total = Some(message.available);
        }
        let (sender, size) = (message.sender, message.total.unwrap_or(message.available));
        let mut too_large = Vec::new();
        for (&to, _) in message.deliveries.iter().filter(|delivery| delivery.1.outcome.is_none()) {
            let limit = self.peers.get(&to).and_then(|peer| peer.connection.max_size);
            too_large.extend(limit.filter(|&limit| size > limit).map(|limit| (to, limit)));
            self.woken.insert(to);
        }
        too_large.into_iter().for_each(|(to, limit)| self.conclude(id, to, LegState::TooLarge(limit)));
        if progress == Progress::Whole {
            self.finish_if_delivered(id);
            self.note_end(session, sender, now);
        }
    }

    /// Gives up a message that is not whole. The sender is sent a report only if there is a `failure` to tell.
    pub fn abort(&mut self, session: &mut Session, id: MessageId, failure: Option<&Status>, now: Time) {
        if let Some(message) = self.discard(id) {
            failure
                .into_iter()
                .for_each(|status| self.report_failure(message.sender, &message.origin, status));
            self.note_end(session, message.sender, now);
        }
    }

    /// Tells the floor, unless another of this sender's messages is still arriving.
    pub fn note_end(&self, session: &mut Session, sender: ParticipantId, now: Time) {
        if !self.messages.values().any(|message| message.sender == sender && message.arriving.is_some()) {
            session.messages_ended(sender, now);
        }
    }

    pub(super) fn discard(&mut self, id: MessageId) -> Option<Message<S>> {
        let receivers: Vec<ParticipantId> = self.messages.get(&id)?.deliveries.keys().copied().collect();
        receivers.into_iter().for_each(|to| self.conclude(id, to, LegState::Done(Status::STOP)));
        self.messages.remove(&id)
    }
}
