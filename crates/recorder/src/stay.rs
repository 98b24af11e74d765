//! The box in one session: its greeting, and a file for each burst.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use talkburst_api::v1;
use talkburst_client::{
    Clip, Error, Event, FloorRequest, Inbox, JoinOptions, Notification, Participant, Progress, Recorder,
    Recording, StreamId,
};
use talkburst_machines::Time;
use talkburst_machines::client::PocBox;
use talkburst_machines::controlling::RECORDER;
use tonic::Code;

use crate::calls::Answerer;
use crate::shelf::Shelf;
use crate::sidecar::{Sidecar, State};

/// How long the box stays for a user while nobody talks. A chat would otherwise keep it for good.
const PATIENCE: Duration = Duration::from_secs(60);
/// How long leaving may take while the process stops. The API may be stopping too.
const LEAVING_TIME: Duration = Duration::from_millis(500);

/// The files of one stay.
struct Files<'a> {
    shelf: &'a Shelf,
    folder: PathBuf,
    /// What each sidecar says.
    session: &'a str,
    mailbox: &'a str,
    /// Made for the first burst, and again for the next after a failure.
    recorder: Option<Recorder>,
    /// The rest of a burst that has failed is not tried.
    has_failed: bool,
    open: HashMap<PathBuf, Sidecar>,
}

impl Answerer {
    /// Joins as `user`, and records until the session or the process ends.
    pub(crate) async fn stay(&self, invitation: &v1::Invitation, user: &str) -> anyhow::Result<()> {
        let (stop, mut options) = (self.process.stopping(), JoinOptions::new(user));
        (options.session_id, options.poc_box, options.queuing) =
            (invitation.session_id, invitation.poc_box.is_some(), false);
        let mut inbox = Inbox::new(self.shelf.occupy());
        (inbox.max_size, inbox.neutral_names) = (self.shelf.largest_message(), true);
        let folder = options.inbox.insert(inbox).folder.clone();
        let joined = stop.run_until_cancelled(self.client.join(&invitation.name, options)).await;
        if !matches!(joined, Some(Ok(_))) {
            self.shelf.vacate(&folder);
        }
        let mut participant = match joined {
            Some(Ok(participant)) => participant,
            // The user has answered, or the caller has hung up.
            Some(Err(error)) if !matches!(error.code(), Some(Code::NotFound | Code::FailedPrecondition)) => {
                return Err(error.into());
            }
            _ => return Ok(()),
        };
        // 6.7.4.2.4.
        let greets = user != RECORDER
            && invitation.r#type() == v1::SessionType::OneToOne
            && invitation.poc_box.as_ref().is_some_and(|call| call.poc1_caller);
        let codec = participant.codec(StreamId::SPEECH);
        let greeting = self
            .greetings
            .iter()
            .find(|clip| greets && codec.is_some_and(|codec| clip.codecs().contains(codec)));
        let mut files = Files {
            shelf: &self.shelf,
            folder,
            session: &invitation.name,
            mailbox: if user == RECORDER { "" } else { user },
            recorder: None,
            has_failed: false,
            open: HashMap::new(),
        };
        let outcome = stop.run_until_cancelled(record(&mut participant, greeting, &mut files)).await;
        files.finish();
        drop(
            tokio::time::timeout(
                if stop.is_cancelled() { LEAVING_TIME } else { Duration::MAX },
                participant.leave(),
            )
            .await,
        );
        match outcome {
            Some(Err(error)) if !matches!(error, Error::Departed(_)) => Err(error.into()),
            _ => Ok(()),
        }
    }
}

async fn record(
    participant: &mut Participant,
    greeting: Option<&Clip>,
    files: &mut Files<'_>,
) -> Result<(), Error> {
    let (mut machine, mut last_heard) = (PocBox::new(greeting.is_some()), Instant::now());
    while files.mailbox.is_empty() || last_heard.elapsed() < PATIENCE || files.is_receiving() {
        let until_greeting = machine.greeting_due().map(|due| due.since(Time::now()));
        if let Some(greeting) = greeting.filter(|_| until_greeting == Some(Duration::ZERO)) {
            let mut taken = None;
            let note = |progress| {
                if let Progress::Event(event) = progress {
                    machine.handle(&event, Time::now());
                    files.shelve_message(&event);
                    taken =
                        Some(event).filter(|event| matches!(event, Event::Floor(_, Notification::Taken(_))));
                }
            };
            let played = participant.talk(greeting, &FloorRequest::default(), note).await;
            // One that does not suit the call's modes never will.
            machine.greeted(matches!(played, Ok(()) | Err(Error::File { .. })), Time::now());
            // A queued caller is granted as the greeting ends.
            taken.iter().filter(|_| machine.stores()).for_each(|taken| files.handle(Some(taken)));
            continue;
        }
        let until_flush = files
            .recorder
            .as_ref()
            .and_then(Recorder::deadline)
            .map(|due| due.saturating_duration_since(Instant::now()));
        let wait = until_greeting.into_iter().chain(until_flush).fold(PATIENCE, Duration::min);
        let event = tokio::time::timeout(wait, participant.next_event()).await.ok().transpose()?;
        if let Some(event) = &event {
            machine.handle(event, Time::now());
            last_heard = Instant::now();
            files.shelve_message(event);
        }
        files.handle(event.as_ref().filter(|_| machine.stores()));
    }
    Ok(())
}

impl Files<'_> {
    /// Whether a message is on its way in.
    fn is_receiving(&self) -> bool {
        self.folder.read_dir().into_iter().flatten().flatten().any(|entry| Inbox::is_draft(&entry.path()))
    }

    /// Takes an event, or only does what is due. A failure costs one burst.
    fn handle(&mut self, event: Option<&Event>) {
        self.has_failed &= !matches!(event, Some(Event::Floor(_, Notification::Taken(_))));
        if let Err(error) = self.write(event) {
            self.shelf.note_failure(self.session, &error);
            self.has_failed = true;
            self.abandon();
        }
    }

    fn write(&mut self, event: Option<&Event>) -> anyhow::Result<()> {
        let starts = !self.has_failed
            && matches!(event, Some(Event::Media(_) | Event::Floor(_, Notification::Taken(_))));
        let recorder = match &mut self.recorder {
            Some(recorder) => recorder,
            none if starts => none.insert(Recorder::new(&self.folder)?),
            _ => return Ok(()),
        };
        let handled = event.map_or(Ok(()), |event| recorder.handle(event, Instant::now()));
        let opened: Vec<_> =
            recorder.open_files().filter(|file| !self.open.contains_key(&file.path)).cloned().collect();
        let closed = recorder.poll(Instant::now());
        opened.iter().try_for_each(|file| self.shelve(file, State::Open))?;
        handled?;
        closed?.iter().try_for_each(|file| self.shelve(file, State::Complete))
    }

    /// A message is whole by the time that it is told of, and is kept even during the greeting.
    fn shelve_message(&self, event: &Event) {
        let Event::Message(message) = event else { return };
        let sender = message.sender.as_ref();
        let sidecar = Sidecar {
            session: self.session.to_owned(),
            mailbox: self.mailbox.to_owned(),
            talker: sender.map(|sender| sender.address.clone()).unwrap_or_default(),
            talker_nick_name: sender.and_then(|sender| sender.nick_name.clone()).unwrap_or_default(),
            stream: StreamId::MESSAGE.to_string(),
            state: State::Complete,
            content_type: message.content_type.clone(),
            sent_name: message.file_name.clone().unwrap_or_default(),
            ..Sidecar::new(SystemTime::now())
        };
        self.shelf
            .put(&message.path, sidecar)
            .unwrap_or_else(|error| self.shelf.note_failure(self.session, &error));
    }

    fn shelve(&mut self, file: &Recording, state: State) -> anyhow::Result<()> {
        let known = self.open.remove(&file.path).unwrap_or_else(|| Sidecar::new(file.started));
        let talker = file.talker.as_ref();
        let sidecar = Sidecar {
            session: self.session.to_owned(),
            mailbox: self.mailbox.to_owned(),
            talker: talker.map(|talker| talker.address.clone()).unwrap_or_default(),
            talker_nick_name: talker.and_then(|talker| talker.nick_name.clone()).unwrap_or_default(),
            duration_ms: file.duration.as_millis() as u64,
            stream: file.stream.to_string(),
            packets_lost: file.lost,
            state,
            ..known
        };
        if state == State::Open {
            self.open.insert(file.path.clone(), sidecar.clone());
        } else {
            let path = file.path.clone();
            tokio::task::spawn_blocking(move || std::fs::File::open(path)?.sync_all());
        }
        self.shelf.put(&file.path, sidecar)
    }

    /// Closes what is open where it ends. A file that holds nothing is not kept.
    fn abandon(&mut self) {
        self.recorder = None;
        for (path, mut sidecar) in self.open.drain() {
            let length = Clip::open(&path).map(|clip| clip.duration()).unwrap_or_default();
            (sidecar.state, sidecar.duration_ms) = (State::Interrupted, length.as_millis() as u64);
            let id = sidecar.id.clone();
            drop(self.shelf.put(&path, sidecar));
            let empty = self.shelf.get(&id).filter(|entry| entry.message().size == 0);
            empty.iter().for_each(|entry| drop(self.shelf.delete(entry)));
        }
    }

    fn finish(mut self) {
        let closed = self.recorder.take().map_or(Ok(Vec::new()), Recorder::finish).map_err(Into::into);
        if let Err(error) =
            closed.and_then(|files| files.iter().try_for_each(|file| self.shelve(file, State::Complete)))
        {
            self.shelf.note_failure(self.session, &error);
        }
        self.abandon();
        self.shelf.vacate(&self.folder);
    }
}
