//! The `Recordings` service.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use talkburst_api::v1::{self, recordings_server::Recordings};
use talkburst_api::{check, to_duration};
use talkburst_client::{Client, Clip, Error, FloorRequest, JoinOptions, Message, Participant, Progress};
use talkburst_service::Process;
use talkburst_service::grpc::{self, Replies};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Response, Status};

use crate::shelf::{Entry, Shelf};
use crate::sidecar::State;

const PAGE: (u32, u32) = (100, 1000);
const CHUNK: u64 = 256 << 10;
/// The most fetches and replays at once. A fetch takes a thread, and a replay holds its sound in memory.
const MAX_TRANSFERS: usize = 64;
const PROGRESS_STEP: Duration = Duration::from_millis(200);

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct Api {
    shelf: Arc<Shelf>,
    client: Client,
    process: Process,
    transfers: Arc<Semaphore>,
}

/// What can be replayed.
enum Stored {
    Speech(Clip),
    Message(Message),
}

impl Stored {
    fn open(Entry { path, sidecar, .. }: &Entry) -> Result<Self, Error> {
        let name = Some(sidecar.sent_name.as_str()).filter(|name| !name.is_empty());
        match sidecar.content_type.as_str() {
            "" => Clip::open(path).map(Self::Speech),
            content_type => Message::file_as(path, content_type, name).map(Self::Message),
        }
    }
}

fn status(error: Error) -> Status {
    match error {
        Error::Api(status) => *status,
        Error::File { problem, .. } => {
            Status::failed_precondition(format!("the recording cannot be replayed: {problem}"))
        }
        Error::Unreachable { .. } | Error::NoAnswer => Status::unavailable(error.to_string()),
        error => Status::aborted(error.to_string()),
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))
}

impl Api {
    pub(crate) fn new(shelf: Arc<Shelf>, client: Client, process: &Process) -> Self {
        Self { shelf, client, process: process.clone(), transfers: Semaphore::new(MAX_TRANSFERS).into() }
    }

    /// With a `mailbox`, only what the box took for that user is found.
    fn begin(&self, id: &str, mailbox: Option<String>) -> Result<(Entry, OwnedSemaphorePermit), Status> {
        let entry = self
            .shelf
            .get(id)
            .filter(|entry| {
                mailbox.is_none_or(|mailbox| !mailbox.is_empty() && mailbox == entry.sidecar.mailbox)
            })
            .ok_or_else(|| Status::not_found(format!("there is no recording {id:.64?}")))?;
        if entry.sidecar.state != State::Open && entry.path.try_exists().is_ok_and(|exists| !exists) {
            drop(self.shelf.delete(&entry));
            return Err(Status::not_found(format!("the file of recording {id} has been removed")));
        }
        let busy = |_| {
            Status::resource_exhausted(format!("{MAX_TRANSFERS} recordings are being fetched or replayed"))
        };
        Ok((entry, self.transfers.clone().try_acquire_owned().map_err(busy)?))
    }
}

#[tonic::async_trait]
impl Recordings for Api {
    type FetchRecordingStream = Replies<v1::FetchRecordingResponse>;
    type ReplayRecordingStream = Replies<v1::ReplayProgress>;

    async fn list_recordings(
        &self,
        request: Request<v1::ListRecordingsRequest>,
    ) -> Reply<v1::ListRecordingsResponse> {
        let (user, mut request) = (grpc::confinement(&request), request.into_inner());
        if let Some(user) = &user {
            if user.is_empty() || ![user.as_str(), ""].contains(&request.mailbox.as_str()) {
                return Err(Status::permission_denied(format!("{user} may list only its own recordings")));
            }
            request.mailbox.clone_from(user);
        }
        let size = if request.page_size == 0 { PAGE.0 } else { request.page_size.min(PAGE.1) };
        let page = self.shelf.list(&request, size as usize);
        // The problem may name another's session.
        page.map(|page| {
            Response::new(v1::ListRecordingsResponse {
                problem: if user.is_some() { String::new() } else { page.problem },
                ..page
            })
        })
        .ok_or_else(|| Status::invalid_argument("page_token is not from an earlier page"))
    }

    async fn fetch_recording(
        &self,
        request: Request<v1::FetchRecordingRequest>,
    ) -> Reply<Self::FetchRecordingStream> {
        let ((entry, permit), (chunks, replies)) =
            (self.begin(&request.get_ref().id, grpc::confinement(&request))?, mpsc::channel(2));
        tokio::task::spawn_blocking(move || {
            let (_permit, mut recording) = (permit, Some(entry.message()));
            let sent = std::fs::File::open(&entry.path).and_then(|file| {
                loop {
                    let mut data = Vec::new();
                    let is_last = ((&file).take(CHUNK).read_to_end(&mut data)? as u64) < CHUNK;
                    if chunks
                        .blocking_send(Ok(v1::FetchRecordingResponse { recording: recording.take(), data }))
                        .is_err()
                        || is_last
                    {
                        return Ok(());
                    }
                }
            });
            sent.or_else(|error| {
                chunks
                    .blocking_send(Err(Status::data_loss(format!("cannot read the recording: {error}"))))
                    .map_err(drop)
            })
        });
        Ok(Response::new(self.process.until_stop(ReceiverStream::new(replies))))
    }

    async fn replay_recording(
        &self,
        request: Request<v1::ReplayRecordingRequest>,
    ) -> Reply<Self::ReplayRecordingStream> {
        let v1::ReplayRecordingRequest { id, name, user, nick_name } = request.into_inner();
        check::user(&user)?;
        let (entry, permit) = self.begin(&id, None)?;
        let stored = blocking(move || Stored::open(&entry)).await?.map_err(status)?;
        // Joining would displace it.
        match self.client.show(&name).await {
            Ok(session) if session.participants.iter().any(|present| present.user == user) => {
                return Err(Status::aborted(format!(
                    "{user} is in {name:?} already; replay as another user"
                )));
            }
            Err(error) if error.code() != Some(Code::NotFound) => return Err(status(error)),
            _ => {}
        }
        let mut options = JoinOptions::new(user);
        options.nick_name = Some(nick_name).filter(|nick_name| !nick_name.is_empty());
        match &stored {
            Stored::Speech(clip) => options.codecs = clip.codecs(),
            Stored::Message(_) => options.messages_only = true,
        }
        let ((progress, replies), client) = (mpsc::channel(16), self.client.clone());
        tokio::spawn(async move {
            let joined = client.join(&name, options).await;
            let replayed = async {
                match (joined.map_err(status)?, &stored) {
                    (participant, Stored::Speech(clip)) => {
                        replay(participant, clip, &progress).await.map_err(status)
                    }
                    (participant, Stored::Message(message)) => resend(participant, message, &progress).await,
                }
            };
            if let Err(status) = replayed.await {
                drop(progress.send(Err(status)).await);
            }
            drop(permit);
        });
        Ok(Response::new(self.process.until_stop(ReceiverStream::new(replies))))
    }

    async fn delete_recording(
        &self,
        request: Request<v1::DeleteRecordingRequest>,
    ) -> Reply<v1::DeleteRecordingResponse> {
        let Some(entry) = self.shelf.get(&request.get_ref().id) else {
            return Ok(Response::new(v1::DeleteRecordingResponse { deleted: false }));
        };
        if entry.sidecar.state == State::Open {
            return Err(Status::failed_precondition("that burst is still being recorded"));
        }
        let shelf = self.shelf.clone();
        blocking(move || shelf.delete(&entry))
            .await?
            .map_err(|error| Status::internal(format!("cannot delete the recording: {error}")))?;
        Ok(Response::new(v1::DeleteRecordingResponse { deleted: true }))
    }
}

/// Plays until the clip ends or the caller has gone.
async fn replay(
    mut participant: Participant,
    clip: &Clip,
    progress: &mpsc::Sender<Result<v1::ReplayProgress, Status>>,
) -> Result<(), Error> {
    let tell = |played: Option<Duration>| {
        drop(progress.try_send(Ok(v1::ReplayProgress { played: played.map(to_duration), received: 0 })))
    };
    let (mut due, request) = (Duration::ZERO, FloorRequest::default());
    tell(None);
    let talk = participant.talk(clip, &request, |news| match news {
        Progress::Sent(played) if played >= due || played == clip.duration() => {
            due = played + PROGRESS_STEP;
            tell(Some(played));
        }
        _ => {}
    });
    let outcome = tokio::select! {
        outcome = talk => outcome,
        () = progress.closed() => Ok(()),
    };
    participant.release_all();
    outcome.and(participant.leave().await)
}

/// Sends a stored message, unless the caller goes first.
async fn resend(
    mut participant: Participant,
    message: &Message,
    progress: &mpsc::Sender<Result<v1::ReplayProgress, Status>>,
) -> Result<(), Status> {
    let request = FloorRequest::default();
    let delivery = tokio::select! {
        delivery = participant.send_message(message, &request, drop) => Some(delivery),
        () = progress.closed() => None,
    };
    let left = participant.leave().await;
    let received = delivery.transpose().map_err(status)?.map_or(0, |delivery| delivery.received());
    if received == 0 {
        return Err(Status::aborted("nobody in the session has received the message"));
    }
    drop(progress.send(Ok(v1::ReplayProgress { played: None, received: received as u32 })).await);
    left.map_err(status)
}
