//! Commands on their way to the relay.
//!
//! A Queue Status promises a place, so it waits until that place is stored and would survive this process. It
//! never waits long, and never holds up or swaps order with a later message to the same client.

use std::time::Duration;

use talkburst_wire::Ssrc;
use talkburst_wire::mbcp::{Dialect, Message, moderation};

use crate::relay::{Command, Recipients};
use crate::{FloorId, ParticipantId, Time};

const MAX_WAIT: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(super) struct Outbox {
    ssrc: Ssrc,
    ready: Vec<Command>,
    /// Oldest first.
    held: Vec<Held>,
    revision: u64,
    stored: u64,
    closed: bool,
}

#[derive(Debug)]
struct Held {
    to: ParticipantId,
    revision: u64,
    until: Time,
    command: Command,
}

impl Outbox {
    pub(super) fn new(ssrc: Ssrc) -> Self {
        Self { ssrc, ready: Vec::new(), held: Vec::new(), revision: 0, stored: 0, closed: false }
    }

    pub(super) fn push(&mut self, command: Command) {
        if !self.closed {
            self.ready.push(command);
        }
    }

    pub(super) fn command(&self, floor: FloorId, to: Recipients, message: &Message) -> Command {
        let [mbcp, tbcp] = [Dialect::Mbcp, Dialect::Tbcp].map(|dialect| message.encode(self.ssrc, dialect));
        Command::Send { floor, to, mbcp, tbcp }
    }

    pub(super) fn send(&mut self, floor: FloorId, to: Recipients, message: &Message, now: Time) {
        let command = self.command(floor, to.clone(), message);
        match (message, to) {
            (Message::QueueStatus(_), Recipients::One(to)) if self.stored < self.revision => {
                self.held.push(Held { to, revision: self.revision, until: now + MAX_WAIT, command });
            }
            (_, to) => {
                self.free(|held| to.includes(held.to));
                self.push(command);
            }
        }
    }

    pub(super) fn send_moderation(
        &mut self,
        floor: FloorId,
        to: ParticipantId,
        message: &moderation::Message,
    ) {
        let datagram = message.encode(self.ssrc);
        self.push(Command::Send { floor, to: Recipients::One(to), mbcp: datagram.clone(), tbcp: datagram });
    }

    pub(super) fn close(&mut self) {
        self.held.clear();
        self.push(Command::Close);
        self.closed = true;
    }

    pub(super) fn take(&mut self) -> Vec<Command> {
        std::mem::take(&mut self.ready)
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    pub(super) fn changed(&mut self) {
        self.revision += 1;
    }

    pub(super) fn stored(&mut self, revision: u64) {
        self.stored = revision;
        self.free(|held| held.revision <= revision);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.held.first().map(|held| held.until)
    }

    pub(super) fn handle_timeout(&mut self, now: Time) {
        self.free(|held| held.until <= now);
    }

    fn free(&mut self, mut which: impl FnMut(&Held) -> bool) {
        self.ready.extend(self.held.extract_if(.., |held| which(held)).map(|held| held.command));
    }
}
