//! Discrete Media (5.5): a participant's MSRP connection, which a task of its own keeps up.

mod inbox;
mod message;
mod send;

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use talkburst_tcp::{MsrpReader, Outlet};
use talkburst_wire::msrp::{self, ByteRange, Head, Kind, Part, Report, Status};
use talkburst_wire::sdp::Stream;
use tokio::io::AsyncRead;
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub use inbox::Inbox;
pub use message::Message;
pub use send::{Delivery, Sending};

use crate::Received;
use inbox::Arrivals;

/// How long a response, or the writing of a frame, may take (RFC 4975 section 7.1.1).
const RESPONSE_TIME: Duration = Duration::from_secs(30);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(500);
/// How long the last reports get to reach the server.
const CLOSING_TIME: Duration = Duration::from_secs(1);

/// All that a connection depends on.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Ends {
    answer: Stream,
    to_path: String,
    from_path: String,
    inbox: Option<Inbox>,
}

#[derive(Debug)]
pub(crate) struct Mailbox {
    ends: Ends,
    /// The connection, or why there is none.
    link: watch::Receiver<Result<Link, String>>,
    closing: CancellationToken,
    task: AbortOnDropHandle<()>,
}

#[derive(Clone, Debug)]
struct Link {
    chunks: mpsc::WeakSender<Vec<u8>>,
    /// Where replies go while a message is being sent. It is emptied when the connection ends.
    sender: Arc<Mutex<Option<mpsc::Sender<Reply>>>>,
}

/// What the server says of our messages.
#[derive(Debug)]
struct Reply {
    head: Head,
    report: Option<Report>,
}

fn fresh_id() -> String {
    format!("{:016x}", rand::random::<u64>())
}

impl Ends {
    pub(crate) fn new(answer: &Stream, from_path: String, inbox: Option<Inbox>) -> Option<Self> {
        let connection = answer.connection.as_deref()?;
        // Hold changes the answer, and not the connection.
        let answer = Stream::over_tcp(answer.address, connection.clone());
        Some(Self { answer, to_path: connection.uri.clone(), from_path, inbox })
    }

    fn head(&self, kind: Kind) -> Head {
        Head::new(kind, fresh_id(), &self.to_path, &self.from_path)
    }
}

impl Mailbox {
    pub(crate) fn open(ends: Ends, received: mpsc::Sender<Received>) -> Self {
        let ((state, link), closing) =
            (watch::channel(Err("it is not made yet".to_owned())), CancellationToken::new());
        let (own, stop) = (ends.clone(), closing.clone());
        let task = tokio::spawn(async move {
            while !stop.is_cancelled() {
                let ended = serve(&own, &state, &received, &stop).await;
                let why =
                    ended.err().map(|error| format!("{}: {error}", own.answer.address)).unwrap_or_default();
                if let Ok(link) = state.send_replace(Err(why)) {
                    link.set_sender(None);
                }
                stop.run_until_cancelled(tokio::time::sleep(RECONNECT_INTERVAL)).await;
            }
        });
        Self { ends, link, closing, task: AbortOnDropHandle::new(task) }
    }

    pub(crate) fn ends(&self) -> &Ends {
        &self.ends
    }

    /// Waits until the server has read our reports. Otherwise, leaving could overtake them.
    pub(crate) async fn close(self) {
        self.closing.cancel();
        drop(tokio::time::timeout(CLOSING_TIME, self.task).await);
    }
}

impl Link {
    fn set_sender(&self, sender: Option<mpsc::Sender<Reply>>) {
        self.sender.lock().into_iter().for_each(|mut slot| slot.clone_from(&sender));
    }

    async fn pass(&self, reply: Reply) {
        if let Some(sender) = self.sender.lock().ok().and_then(|sender| sender.clone()) {
            drop(sender.send(reply).await);
        }
    }
}

async fn serve(
    ends: &Ends,
    state: &watch::Sender<Result<Link, String>>,
    received: &mpsc::Sender<Received>,
    stop: &CancellationToken,
) -> io::Result<()> {
    let Some(connection) = stop.run_until_cancelled(talkburst_tcp::connect(&ends.answer)).await else {
        return Ok(());
    };
    let (mut reader, mut writer) = tokio::io::split(connection?);
    // An empty SEND binds the connection to the session (5.5.1).
    let nothing = ByteRange { offset: 0, end: Some(0), total: Some(0) };
    let binding = ends.head(Kind::Send).with("Message-ID", fresh_id()).with("Byte-Range", nothing);
    talkburst_tcp::write(&mut writer, &binding.encode_empty()).await?;
    let (outlet, writing) = Outlet::new(&mut writer, RESPONSE_TIME);
    let link = Link { chunks: outlet.chunks.downgrade(), sender: Arc::default() };
    let reading = Reading { ends, state, link, binding: binding.transaction, outlet, received };
    tokio::try_join!(reading.run(MsrpReader::new(&mut reader), stop), writing)?;
    talkburst_tcp::close(reader, &mut writer, &[]).await;
    Ok(())
}

struct Reading<'a> {
    ends: &'a Ends,
    state: &'a watch::Sender<Result<Link, String>>,
    link: Link,
    /// The transaction that binds the connection.
    binding: String,
    outlet: Outlet,
    received: &'a mpsc::Sender<Received>,
}

impl Reading<'_> {
    async fn run(
        self,
        mut reader: MsrpReader<impl AsyncRead + Unpin>,
        stop: &CancellationToken,
    ) -> io::Result<()> {
        let (mut arrivals, mut frame) = (Arrivals::new(self.ends.inbox.clone()), None::<(Head, Vec<u8>)>);
        while let Some(part) = stop.run_until_cancelled(reader.next()).await {
            let part = part?;
            if let Part::Head(head) = &part {
                frame = Some((head.clone(), Vec::new()));
            }
            let Some((head, body)) = &mut frame else { continue };
            let is_report = head.get("Content-Type").is_some_and(Report::is_type);
            let status = match (&head.kind, part) {
                (Kind::Send, part) if !is_report => match arrivals.handle(head, part).await {
                    Ok(None) => continue,
                    Ok(Some((range, message))) => {
                        self.reply(head.response(Status::ok())).await;
                        let report =
                            Head::new(Kind::Report, fresh_id(), &head.from_path, &self.ends.from_path);
                        let report = range
                            .filter(|_| head.wants_success())
                            .zip(head.message_id())
                            .map(|(range, id)| report.reporting(id, range, &Status::ok()));
                        self.reply(report.as_ref().map(Head::encode_empty)).await;
                        if let Some(message) = message {
                            stop.run_until_cancelled(self.received.send(message)).await;
                        }
                        continue;
                    }
                    Err(status) => status,
                },
                (Kind::Other(_), _) => {
                    Status::new(Status::UNKNOWN_METHOD, "only SEND and REPORT are known here")
                }
                (_, Part::Body(octets)) if body.len() + octets.len() <= msrp::MAX_REPORT_BODY => {
                    body.extend(octets);
                    continue;
                }
                (Kind::Response(status), Part::End(_)) if head.transaction == self.binding => {
                    status
                        .is_ok()
                        .then_some(())
                        .ok_or_else(|| io::Error::other(format!("the server answers {status}")))?;
                    drop(self.state.send_replace(Ok(self.link.clone())));
                    continue;
                }
                (_, Part::End(_)) => {
                    self.link.pass(Reply { head: head.clone(), report: Report::parse(body) }).await;
                    Status::ok()
                }
                _ => continue,
            };
            self.reply(frame.take().and_then(|frame| frame.0.response(status))).await;
        }
        Ok(())
    }

    async fn reply(&self, frame: Option<Vec<u8>>) {
        if let Some(frame) = frame {
            drop(self.outlet.replies.send(frame).await);
        }
    }
}
