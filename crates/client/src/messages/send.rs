//! One whole message: the floor if it needs one, its chunks, and the reports.

use std::collections::HashSet;
use std::io::Cursor;
use std::time::{Duration, Instant};

use talkburst_machines::controlling::RECORDER;
use talkburst_wire::msrp::{ByteRange, CPIM, Flag, Identity, Kind, Leg, LegState, Report, Status, Summary};
use tokio::io::AsyncReadExt;
use tokio::sync::{mpsc, watch};

use super::{Ends, Link, Message, RESPONSE_TIME, Reply, fresh_id};
use crate::permission::POLL;
use crate::{Error, Event, FloorRequest, Notification, Participant, StreamId};

const CHUNK: u64 = 64 << 10;
/// How many chunks may be unanswered.
const WINDOW: usize = 16;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
/// A message goes to those who are there when it starts, so the rest of a called group get a moment to answer.
const ANSWERING_TIME: Duration = Duration::from_millis(500);
/// How long a final report may come after the news that the call has ended.
const LAST_REPORT_TIME: Duration = Duration::from_secs(2);
/// Bounds what a server can make a sender remember: more receivers than a session has.
const MAX_LEGS: usize = 100_000;

/// How a message is going.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Sending {
    /// What [`Participant::next_event`] would have returned meanwhile.
    Event(Event),
    /// So many of so many octets are on their way to the server.
    Sent(u64, u64),
    /// A detailed progress report: the receivers of which there is news.
    Receivers(Vec<Leg>),
    /// An optimized progress report.
    Summary(Summary),
}

/// What has become of a message.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Delivery {
    /// Every other participant, by the final report (7.12).
    pub receivers: Vec<Leg>,
}

impl Delivery {
    /// How many have the whole message, not counting the recorder of a whole session.
    pub fn received(&self) -> usize {
        self.receivers
            .iter()
            .filter(|leg| leg.state == LegState::Done(Status::OK) && leg.uri != RECORDER)
            .count()
    }
}

/// What the transfer tells the participant.
enum News {
    Progress(Sending),
    /// The server has all of it, so the floor is not needed any more.
    Accepted,
}

struct Transfer<'a> {
    ends: &'a Ends,
    link: Link,
    id: String,
    replies: mpsc::Receiver<Reply>,
    news: &'a mpsc::Sender<News>,
    unanswered: HashSet<String>,
    /// Where the next chunk would start, while the server has only part of the message.
    open_at: Option<u64>,
    receivers: Vec<Leg>,
    is_reported: bool,
}

fn lost() -> Error {
    Error::Connection(
        "the connection for messages was lost, so it is not known who has the message".to_owned(),
    )
}

impl Participant {
    /// Sends a message, and waits to learn who got it. If the call still rings, it waits for the answer. If messages
    /// have a floor, it waits for that, and gives it back unless it held it before.
    ///
    /// It must have joined with [`messages`](crate::JoinOptions::messages) or an inbox. If it is cancelled, the
    /// receivers drop the message.
    pub async fn send_message(
        &mut self,
        message: &Message,
        request: &FloorRequest,
        mut progress: impl FnMut(Sending),
    ) -> Result<Delivery, Error> {
        let mut settled = Instant::now();
        while self.is_ringing() || Instant::now() < settled {
            if self.is_ringing() {
                settled = Instant::now() + ANSWERING_TIME;
            }
            if let Ok(event) = tokio::time::timeout(POLL, self.next_event()).await {
                progress(Sending::Event(event?));
            }
        }
        let floor = self.floor_for(StreamId::MESSAGE).await?;
        let missing = || Error::Negotiation("this participant has no stream for messages".to_owned());
        let (ends, mut link) = self
            .mailbox
            .as_ref()
            .map(|mailbox| (mailbox.ends.clone(), mailbox.link.clone()))
            .ok_or_else(missing)?;
        let link = connected(&mut link).await?;
        let mut borrowed = None;
        if let Some(floor) = floor {
            borrowed = self
                .acquire(floor, request, &mut |event| progress(Sending::Event(event)))
                .await?
                .then_some(floor);
        }
        let mut message = message.clone();
        message.envelope.from =
            self.options().map(|options| Identity { address: options.user.clone(), nick_name: None });
        message.envelope.to = Some(Identity {
            address: talkburst_machines::participating::address::Identity::group(self.session()).uri(),
            nick_name: None,
        });

        let ((tell, mut news), started, mut needs_floor) = (mpsc::channel(1), Instant::now(), floor);
        let mut transfer = Box::pin(Transfer::new(&ends, link, &tell).run(&message));
        let mut ending = None;
        let outcome = loop {
            tokio::select! {
                biased;
                Some(news) = news.recv() => match news {
                    News::Progress(news) => progress(news),
                    News::Accepted => needs_floor.take().and(borrowed).into_iter().for_each(|floor| self.release(floor)),
                },
                outcome = &mut transfer => break outcome.map_err(|error| ending.unwrap_or(error)),
                () = tokio::time::sleep(LAST_REPORT_TIME), if ending.is_some() => break Err(ending.expect("it was checked")),
                event = self.next_event(), if ending.is_none() => match event {
                    Err(error) => ending = Some(error),
                    Ok(Event::Floor(about, Notification::Revoked { reason, .. })) if Some(about) == needs_floor => {
                        break Err(Error::Revoked { reason, sent: started.elapsed() });
                    }
                    Ok(event) => progress(Sending::Event(event)),
                },
            }
        };
        drop(transfer);
        if let Ok(News::Progress(news)) = news.try_recv() {
            progress(news);
        }
        if let Some(floor) = borrowed {
            // The last receiver may have hung up, and so ended the call.
            drop(self.give_back(floor, &mut |event| progress(Sending::Event(event))).await);
        }
        outcome
    }
}

async fn connected(link: &mut watch::Receiver<Result<Link, String>>) -> Result<Link, Error> {
    drop(tokio::time::timeout(CONNECTION_TIME, link.wait_for(Result::is_ok)).await);
    link.borrow()
        .clone()
        .map_err(|why| Error::Connection(format!("there is no connection for messages: {why}")))
}

impl<'a> Transfer<'a> {
    fn new(ends: &'a Ends, link: Link, news: &'a mpsc::Sender<News>) -> Self {
        let (sender, replies) = mpsc::channel(WINDOW);
        link.set_sender(Some(sender));
        Self {
            ends,
            link,
            id: fresh_id(),
            replies,
            news,
            unanswered: HashSet::new(),
            open_at: None,
            receivers: Vec::new(),
            is_reported: false,
        }
    }

    async fn run(mut self, message: &Message) -> Result<Delivery, Error> {
        let (envelope, (content, size)) = (message.envelope.encode(), message.open().await?);
        let (total, mut offset) = (envelope.len() as u64 + size, 0);
        let mut octets = Cursor::new(envelope).chain(content);
        while offset < total {
            let mut body = vec![0; CHUNK.min(total - offset) as usize];
            octets.read_exact(&mut body).await.map_err(|error| message.unreadable(&error))?;
            let end = offset + body.len() as u64;
            // A chunk above 2,048 octets must be interruptible (RFC 4975 section 7.1.1).
            self.send(
                ByteRange { offset, end: (body.len() <= 2048).then_some(end), total: Some(total) },
                &body,
                end == total,
            )
            .await?;
            (offset, self.open_at) = (end, (end < total).then_some(end));
            self.tell(Sending::Sent(size.saturating_sub(total - end), size)).await;
        }
        while !self.unanswered.is_empty() && !self.is_reported {
            self.take_reply(RESPONSE_TIME).await?;
        }
        drop(self.news.send(News::Accepted).await);
        // The server gives up on a receiver that stalls, so this ends.
        while !self.is_reported {
            self.take_reply(Duration::MAX).await?;
        }
        Ok(Delivery { receivers: std::mem::take(&mut self.receivers) })
    }

    async fn send(&mut self, range: ByteRange, body: &[u8], is_last: bool) -> Result<(), Error> {
        while self.unanswered.len() >= WINDOW || !self.replies.is_empty() {
            self.take_reply(RESPONSE_TIME).await?;
        }
        let mut heads = std::iter::repeat_with(|| self.ends.head(Kind::Send));
        let head =
            heads.find(|head| !head.is_ended_by(body)).expect("there is always another transaction id");
        let head = head
            .with("Message-ID", &self.id)
            .with("Byte-Range", range)
            .with("Success-Report", "yes")
            .with("Failure-Report", "yes");
        let (chunks, frame) = (
            self.link.chunks.upgrade().ok_or_else(lost)?,
            head.encode(CPIM, body, if is_last { Flag::Complete } else { Flag::More }),
        );
        self.unanswered.insert(head.transaction);
        loop {
            let reply = tokio::select! {
                place = chunks.reserve() => return place.map(|place| place.send(frame)).map_err(|_| lost()),
                reply = self.replies.recv() => reply,
            };
            self.handle(reply.ok_or_else(lost)?).await?;
        }
    }

    async fn take_reply(&mut self, limit: Duration) -> Result<(), Error> {
        let late =
            |_| Error::Connection("the server does not answer on the connection for messages".to_owned());
        let reply = tokio::time::timeout(limit, self.replies.recv()).await.map_err(late)?;
        self.handle(reply.ok_or_else(lost)?).await
    }

    async fn handle(&mut self, Reply { head, report }: Reply) -> Result<(), Error> {
        let is_ours = head.message_id() == Some(&self.id);
        let status = match &head.kind {
            Kind::Response(status) => self.unanswered.remove(&head.transaction).then(|| status.clone()),
            _ => head.status().filter(|_| is_ours),
        };
        if let Some(Status { code, comment }) = status.filter(|status| !status.is_ok()) {
            return Err(Error::Status { code, words: comment });
        }
        match report {
            Some(Report::Final { message_id, last, legs }) if message_id == self.id => {
                self.receivers.extend(legs.into_iter().take(MAX_LEGS - self.receivers.len()));
                self.is_reported |= last;
            }
            Some(Report::Detailed(legs)) if is_ours => self.tell(Sending::Receivers(legs)).await,
            Some(Report::Optimized(summary)) if is_ours => self.tell(Sending::Summary(summary)).await,
            _ => {}
        }
        Ok(())
    }

    async fn tell(&self, news: Sending) {
        drop(self.news.send(News::Progress(news)).await);
    }
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        if let Some((offset, chunks)) = self.open_at.zip(self.link.chunks.upgrade())
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let head = self
                .ends
                .head(Kind::Send)
                .with("Message-ID", &self.id)
                .with("Byte-Range", ByteRange { offset, end: None, total: None });
            let abort = head.with("Failure-Report", "no").encode(CPIM, &[], Flag::Aborted);
            runtime.spawn(async move { chunks.send(abort).await });
        }
    }
}
