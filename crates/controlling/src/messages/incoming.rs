//! The SEND requests of one participant.

use std::collections::HashMap;

use talkburst_machines::Time;
use talkburst_machines::controlling::distribution::{Distributor, MessageId, Progress};
use talkburst_wire::msrp::{Envelope, Flag, Head, Part, Reassembly, Status};
use tokio::task::JoinSet;

use super::Spool;
use super::connection::Sender;

/// The most messages whose chunks one sender may interleave, and the most references being fetched for it.
const MAX_OPEN: usize = 16;
/// The most octets in a reference's content.
const MAX_REFERENCE: usize = 4096;

pub(super) struct Incoming {
    pub(super) sender: Sender,
    /// By Message-ID.
    open: HashMap<String, Open>,
    references: JoinSet<()>,
}

struct Open {
    reassembly: Reassembly,
    /// What its first chunk asked for.
    first: Head,
    latest: Time,
    content: Content,
}

enum Content {
    /// The envelope is not whole yet.
    Unknown,
    Message(MessageId),
    Reference(Vec<u8>),
}

/// Puts a time on an envelope. The sender's own clock may be wrong.
pub(super) fn stamped(mut envelope: Envelope) -> Envelope {
    envelope.date_time = Some(humantime::format_rfc3339_millis(std::time::SystemTime::now()).to_string());
    envelope
}

impl Incoming {
    pub(super) fn new(sender: Sender) -> Self {
        Self { sender, open: HashMap::new(), references: JoinSet::new() }
    }

    /// Takes the head of a SEND.
    pub(super) fn begin(&mut self, head: &Head) -> Result<(), Status> {
        self.try_to_begin(head).inspect_err(|_| self.give_up(head))
    }

    /// Takes more of that SEND. Returns its response, once that is known.
    pub(super) async fn handle(&mut self, head: &Head, part: Part) -> Option<Status> {
        let is_open = head.message_id().is_some_and(|id| self.open.contains_key(id));
        let outcome = match part {
            Part::End(Flag::Aborted) => {
                self.give_up(head);
                Ok(Some(Status::ok()))
            }
            // It only binds the connection, or keeps it alive (5.5.1).
            Part::End(_) if !is_open => Ok(Some(Status::ok())),
            Part::End(flag) => self.end_chunk(head, flag).map(|()| Some(Status::ok())),
            Part::Body(octets) => self.take(head, &octets).await.map(|()| None),
            Part::Head(_) => Ok(None),
        };
        outcome.inspect_err(|_| self.give_up(head)).unwrap_or_else(Some)
    }

    fn try_to_begin(&mut self, head: &Head) -> Result<(), Status> {
        let is_open = head.message_id().is_some_and(|id| self.open.contains_key(id));
        let is_empty =
            head.get("Content-Type").is_none() || head.range().is_some_and(|range| range.total == Some(0));
        if is_empty && !is_open {
            return Ok(());
        }
        let id =
            head.message_id().ok_or_else(|| Status::new(Status::BAD_REQUEST, "the Message-ID is missing"))?;
        let (options, now) = (&self.sender.owned.shared.options, Time::now());
        self.open.retain(|other, open| other == id || now.since(open.latest) < options.message_timeout);
        if !is_open && self.open.len() >= MAX_OPEN {
            return Err(Status::new(Status::STOP, format!("{MAX_OPEN} messages are being sent at once")));
        }
        let open = self.open.entry(id.to_owned()).or_insert_with(|| Open {
            reassembly: Reassembly::new(head, options.max_message_size),
            first: head.clone(),
            latest: now,
            content: Content::Unknown,
        });
        open.reassembly.begin(head)?;
        self.sender.drive(|distributor, session, now| distributor.admit(session, self.sender.id, now))
    }

    async fn take(&mut self, head: &Head, octets: &[u8]) -> Result<(), Status> {
        let open = head.message_id().and_then(|id| self.open.get_mut(id));
        let open = open.ok_or_else(|| {
            Status::new(Status::BAD_REQUEST, "a SEND with a body needs a Content-Type and a size")
        })?;
        let (sender, content) = (&self.sender, open.reassembly.push(octets)?);
        open.latest = Time::now();
        sender.drive(|distributor, session, now| distributor.admit(session, sender.id, now))?;
        if let (Content::Unknown, Some((envelope, length))) = (&open.content, open.reassembly.envelope()) {
            open.content = if envelope.is_reference() {
                sender
                    .drive(|_, session, _| Distributor::<std::sync::Arc<Spool>>::admit_reference(session))?;
                Content::Reference(Vec::new())
            } else {
                let size = open.reassembly.total().map(|total| total.saturating_sub(length));
                let (spool, origin) = (
                    sender.owned.shared.spools.open(size, &sender.room)?,
                    sender.origin(&open.first, envelope, length),
                );
                Content::Message(sender.drive(|distributor, session, now| {
                    distributor.begin(
                        session,
                        (sender.id, origin),
                        stamped(envelope.clone()),
                        (spool, size),
                        now,
                    )
                })?)
            };
        }
        match &mut open.content {
            Content::Unknown => {}
            Content::Reference(text) if text.len() + content.len() <= MAX_REFERENCE => text.extend(content),
            Content::Reference(_) => {
                return Err(Status::new(
                    Status::STOP,
                    format!("a reference is longer than {MAX_REFERENCE} octets"),
                ));
            }
            &mut Content::Message(id) => {
                let length = content.len() as u64;
                sender.drive(|distributor, _, _| distributor.spool(id))?.append(content).await?;
                sender.drive(|distributor, session, now| {
                    distributor.arrived(session, id, length, Progress::InChunk, now)
                });
            }
        }
        Ok(())
    }

    fn end_chunk(&mut self, head: &Head, flag: Flag) -> Result<(), Status> {
        let (sender, key) = (&self.sender, head.message_id().unwrap_or_default());
        let Some(open) = self.open.get(key) else { return Ok(()) };
        let is_whole = flag == Flag::Complete;
        if is_whole && open.reassembly.received() > 0 {
            open.reassembly.finish()?;
        }
        match (&open.content, open.reassembly.envelope()) {
            (&Content::Message(id), _) => sender.drive(|distributor, session, now| {
                let progress = if is_whole { Progress::Whole } else { Progress::Chunk };
                distributor.spool(id).map(|_| distributor.arrived(session, id, 0, progress, now))
            })?,
            (Content::Reference(text), Some((envelope, length))) if is_whole => {
                while self.references.try_join_next().is_some() {}
                if self.references.len() >= MAX_OPEN {
                    return Err(Status::new(
                        Status::STOP,
                        format!("{MAX_OPEN} references are being fetched"),
                    ));
                }
                let origin =
                    sender.origin(&open.first, envelope, length).referring(open.reassembly.received());
                self.references.spawn(sender.clone().follow_reference(
                    text,
                    origin,
                    envelope.subject.clone(),
                )?);
            }
            _ if is_whole => {
                sender.drive(|distributor, session, now| distributor.note_end(session, sender.id, now))
            }
            _ => {}
        }
        if is_whole {
            self.open.remove(key);
        }
        Ok(())
    }

    fn give_up(&mut self, head: &Head) {
        let open = head.message_id().and_then(|id| self.open.remove(id));
        self.sender.drive(|distributor, session, now| match open {
            Some(Open { content: Content::Message(id), .. }) => distributor.abort(session, id, None, now),
            _ => distributor.note_end(session, self.sender.id, now),
        });
    }
}
