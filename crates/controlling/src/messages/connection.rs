//! One MSRP connection. It usually carries one participant, and from an MSRP relay, many.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use talkburst_machines::controlling::distribution::{Distributor, Origin, Transmit};
use talkburst_machines::controlling::{Key, Session};
use talkburst_machines::{ParticipantId, Time};
use talkburst_tcp::{Accepted, FIRST_REQUEST_TIME, MsrpReader, Outlet, Reader};
use talkburst_wire::msrp::{self, Envelope, Head, Kind, Part, Status};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::incoming::Incoming;
use super::spool::Room;
use super::{Link, Spool};
use crate::owned::Owned;
use crate::registry::Registry;

const LAST_REPORT_TIME: Duration = Duration::from_secs(1);

/// A participant on this connection.
#[derive(Clone)]
pub(super) struct Sender {
    pub(super) owned: Arc<Owned>,
    pub(super) id: ParticipantId,
    /// What its messages may still take up of the spools.
    pub(super) room: Room,
    link: Arc<Link>,
}

struct Connection<'a> {
    registry: &'a Registry,
    tls: bool,
    /// By session id.
    bound: HashMap<String, Incoming>,
    /// Each ends with its participant's link, and gives that session id.
    pumps: JoinSet<String>,
}

pub(crate) async fn serve(registry: &Registry, accepted: Accepted) {
    let mut connection =
        Connection { registry, tls: accepted.tls, bound: HashMap::new(), pumps: JoinSet::new() };
    let (mut reader, mut writer) = accepted.split();
    let (outlet, writing) = Outlet::new(&mut writer, registry.shared.options.message_timeout);
    let mut writing = Box::pin(writing);
    let ended = tokio::select! {
        ended = connection.read(MsrpReader::new(&mut reader), outlet) => ended,
        ended = &mut writing => ended,
    };
    let is_stalled = ended.as_ref().is_err_and(|error| error.kind() == ErrorKind::TimedOut);
    connection.end(if is_stalled { Status::TIMEOUT } else { Status::NO_SESSION }).await;
    let bad = ended.as_ref().err().and_then(|error| error.get_ref()?.downcast_ref::<msrp::Error>());
    if ended.is_ok() || bad.is_some() {
        let last = bad.and_then(|bad| bad.head.as_ref()?.response(Status::new(Status::BAD_REQUEST, bad)));
        drop(writing.await);
        talkburst_tcp::close(reader, &mut writer, &last.unwrap_or_default()).await;
    }
}

impl Connection<'_> {
    /// Reads until the connection fails, or has no participant.
    async fn read(&mut self, mut reader: MsrpReader<&mut Reader>, outlet: Outlet) -> io::Result<()> {
        // The request being read, with its session id, until it has been answered.
        let (mut request, opened) = (None::<(Head, String)>, Instant::now());
        loop {
            let part = tokio::select! {
                part = reader.next() => part?,
                Some(ended) = self.pumps.join_next() => {
                    let key = ended?;
                    if self.bound.get(&key).is_some_and(|incoming| incoming.sender.link.ended.is_cancelled()) {
                        self.bound.remove(&key);
                    }
                    if self.bound.is_empty() {
                        return Ok(());
                    }
                    continue;
                }
                () = tokio::time::sleep_until(opened + FIRST_REQUEST_TIME), if self.bound.is_empty() => return Ok(()),
            };
            let outcome = match (part, &request) {
                (Part::Head(head), _) => {
                    let key = msrp::session_id(&head.to_path).unwrap_or_default().to_owned();
                    let refusal = self.handle_head(&head, &key, &outlet).err();
                    request = matches!(head.kind, Kind::Send | Kind::Other(_)).then_some((head, key));
                    refusal
                }
                (_, None) => None,
                (part, Some((head, key))) => match self.bound.get_mut(key) {
                    Some(incoming) => incoming.handle(head, part).await,
                    None => Some(no_session()),
                },
            };
            // A refusal does not wait for the end of its request.
            let response = outcome.and_then(|status| request.take()?.0.response(status));
            if let Some(response) = response {
                outlet.replies.send(response).await.map_err(|_| ErrorKind::BrokenPipe)?;
            }
        }
    }

    fn handle_head(&mut self, head: &Head, key: &str, outlet: &Outlet) -> Result<(), Status> {
        let known = self.bound.get_mut(key).filter(|incoming| !incoming.sender.link.ended.is_cancelled());
        match (&head.kind, known) {
            (Kind::Other(_), _) => {
                Err(Status::new(Status::UNKNOWN_METHOD, "only SEND and REPORT are known here"))
            }
            (Kind::Send, Some(incoming)) => incoming.begin(head),
            (Kind::Send, None) => {
                let sender = self.bind(head, key)?;
                self.pumps.spawn(sender.clone().pump(key.to_owned(), outlet.clone()));
                self.bound.entry(key.to_owned()).insert_entry(Incoming::new(sender)).get_mut().begin(head)
            }
            (_, known) => {
                let sender = &known.ok_or_else(no_session)?.sender;
                sender.drive(|distributor, _, now| distributor.handle_reply(sender.id, head, now));
                Ok(())
            }
        }
    }

    fn bind(&self, head: &Head, key: &str) -> Result<Sender, Status> {
        let key = Key::parse(key).ok_or_else(no_session)?;
        let (owned, link) =
            (self.registry.by_id(key.session).ok_or_else(no_session)?, Arc::<Link>::default());
        let id = owned.drive_mail(|mail, session, now| {
            let id =
                mail.distributor.connected(session, key, self.tls, (&head.to_path, &head.from_path), now)?;
            mail.distributor.note_end(session, id, now);
            mail.links.insert(id, (link.clone(), link.ended.clone().drop_guard()));
            Ok::<_, Status>(id)
        })?;
        Ok(Sender { room: Room::new(owned.shared.options.max_message_size.into()), owned, id, link })
    }

    async fn end(&mut self, status: u16) {
        for Sender { owned, id, link, .. } in self.bound.drain().map(|bound| bound.1.sender) {
            owned.drive_mail(|mail, session, now| {
                if !link.ended.is_cancelled() {
                    mail.links.remove(&id);
                    mail.distributor.disconnected(id, status, now);
                    mail.distributor.note_end(session, id, now);
                }
            });
        }
        self.pumps.shutdown().await;
    }
}

fn no_session() -> Status {
    Status::new(Status::NO_SESSION, "there is no such session")
}

impl Sender {
    pub(super) fn drive<T>(
        &self,
        action: impl FnOnce(&mut Distributor<Arc<Spool>>, &mut Session, Time) -> T,
    ) -> T {
        self.owned.drive_mail(|mail, session, now| action(&mut mail.distributor, session, now))
    }

    /// Only a caller knows whom it has called.
    pub(super) fn origin(&self, first: &Head, envelope: &Envelope, length: u64) -> Origin {
        let is_caller = self.owned.read(|session| {
            session
                .record()
                .initiator
                .as_ref()
                .and_then(|user| session.find(user))
                .is_some_and(|caller| caller.id == self.id)
        });
        let unanswered = is_caller.then(|| self.owned.shared.invitations.unanswered(self.owned.lease.id.0));
        Origin::new(first, envelope, length).missing(unanswered.unwrap_or_default())
    }

    /// Sends the participant what there is for it, until its link ends.
    async fn pump(self, key: String, outlet: Outlet) -> String {
        let pumping = async {
            loop {
                let place = outlet.chunks.reserve().await.ok()?;
                let next = self.drive(|distributor, _, now| {
                    (!self.link.ended.is_cancelled())
                        .then(|| distributor.poll_transmit(self.id, now))
                        .flatten()
                });
                match next {
                    Some(Transmit::Frame(frame)) => place.send(frame),
                    Some(Transmit::Chunk(chunk)) => {
                        match chunk.spool.clone().read(chunk.content.clone()).await {
                            Ok(content) => place.send(chunk.encode(&content, rand::random)),
                            // The receiver finds a gap, or is never sent the end.
                            Err(error) => tracing::error!("cannot read a spooled message: {error}"),
                        }
                    }
                    None => {
                        drop(place);
                        self.link.wake.notified().await;
                    }
                }
            }
        };
        let _: Option<Option<()>> = self.link.ended.run_until_cancelled(pumping).await;
        if self.owned.read(Session::is_releasing) {
            drop(tokio::time::timeout(LAST_REPORT_TIME, self.send_last_reports(&outlet)).await);
        }
        key
    }

    /// A receiver that hangs up as soon as it has the message may end the call before the report has left.
    async fn send_last_reports(&self, outlet: &Outlet) {
        while let Ok(place) = outlet.chunks.reserve().await
            && let Some(Transmit::Frame(frame)) =
                self.drive(|distributor, _, now| distributor.poll_transmit(self.id, now))
        {
            place.send(frame);
        }
    }
}
