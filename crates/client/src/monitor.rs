//! Simultaneous PoC Sessions (6.2.7, 6.2.8): a user is in several, and the server lets it hear one at a time.

use std::sync::Mutex;

use futures_util::future::select_all;
use talkburst_machines::client::{Reception, Simultaneous};

use crate::{Client, Clip, Error, Event, FloorRequest, JoinOptions, Participant, Progress, StreamId};

/// One user's sessions. It gets the floor messages of them all, and the media of the one that 7.5.2 selects.
///
/// Like a [`Participant`], it works only while [`next_event`](Self::next_event) or [`talk`](Self::talk) is awaited.
#[derive(Debug, Default)]
pub struct Monitor {
    sessions: Vec<Participant>,
    machine: Simultaneous<String>,
}

/// The next event of any of these, or never.
async fn next_of(sessions: &mut [Participant]) -> (usize, Result<Event, Error>) {
    if sessions.is_empty() {
        return std::future::pending().await;
    }
    let (event, index, _) =
        select_all(sessions.iter_mut().map(|session| Box::pin(session.next_event()))).await;
    (index, event)
}

impl Monitor {
    /// Joins one more session, which is primary or locked if `options` say so.
    pub async fn join(
        &mut self,
        client: &Client,
        session: &str,
        mut options: JoinOptions,
    ) -> Result<(), Error> {
        (options.simultaneous, options.via_participating) = (true, true);
        let (primary, locked) = (options.primary, options.locked);
        let joined = client.join(session, options).await?;
        self.sessions.retain(|other| other.session() != session);
        self.sessions.push(joined);
        if primary {
            self.set_primary(Some(session)).await?;
        }
        if locked {
            self.set_lock(Some(session)).await?;
        }
        Ok(())
    }

    /// The session that was last heard, talked in or locked.
    pub fn active(&self) -> Option<&str> {
        self.machine.active().map(String::as_str)
    }

    /// The participant in a session, as for asking for its floor.
    pub fn get(&mut self, session: &str) -> Option<&mut Participant> {
        self.sessions.iter_mut().find(|participant| participant.session() == session)
    }

    /// Chooses the session that interrupts the others, if any.
    pub async fn set_primary(&mut self, session: Option<&str>) -> Result<(), Error> {
        self.choose(session, |options| &mut options.primary).await
    }

    /// Hears only this session, or with `None` all again. It fails with [`Error::LockRefused`] while the user talks in
    /// another.
    pub async fn set_lock(&mut self, session: Option<&str>) -> Result<(), Error> {
        self.choose(session, |options| &mut options.locked).await?;
        session.into_iter().for_each(|session| self.activate(session));
        Ok(())
    }

    /// Sets a flag in one session, and then clears it in the others.
    async fn choose(
        &mut self,
        session: Option<&str>,
        flag: fn(&mut JoinOptions) -> &mut bool,
    ) -> Result<(), Error> {
        let has = |participant: &Participant| {
            participant.options().is_some_and(|options| *flag(&mut options.clone()))
        };
        if let Some(session) = session {
            let index = self.index(session)?;
            let chosen = &mut self.sessions[index];
            chosen.update(|options| *flag(options) = true).await?;
            if !has(chosen) {
                return Err(Error::LockRefused);
            }
        }
        for other in self.sessions.iter_mut().filter(|other| Some(other.session()) != session && has(other)) {
            other.update(|options| *flag(options) = false).await?;
        }
        Ok(())
    }

    /// The next thing that happens, and in which session. It is safe to cancel. An error ends that session's part in
    /// the monitor, and `None` says that no session is left.
    pub async fn next_event(&mut self) -> Option<(String, Result<Event, Error>)> {
        while !self.sessions.is_empty() {
            let (index, event) = next_of(&mut self.sessions).await;
            let session = self.sessions[index].session().to_owned();
            let Ok(news) = &event else {
                self.machine.remove(&session);
                tokio::spawn(self.sessions.remove(index).leave());
                return Some((session, event));
            };
            let active =
                self.sessions.iter().find(|participant| Some(participant.session()) == self.active());
            let talks = active.is_some_and(|active| active.endpoint.may_send(StreamId::SPEECH));
            match self.machine.handle(&session, news, talks) {
                Reception::Discard => continue,
                Reception::Switch(before) => self.release(before),
                Reception::Keep => {}
            }
            return Some((session, event));
        }
        None
    }

    /// [`Participant::talk`] in one session. Meanwhile `progress` also gets the events of the others.
    pub async fn talk(
        &mut self,
        session: &str,
        clip: &Clip,
        request: &FloorRequest,
        progress: impl FnMut(&str, Progress),
    ) -> Result<(), Error> {
        let index = self.index(session)?;
        self.activate(session);
        self.sessions.swap(0, index);
        let (talker, mut others) =
            self.sessions.split_first_mut().expect("it has the session that was found");
        let progress = Mutex::new(progress);
        let tell = |session: &str, news| {
            progress.lock().into_iter().for_each(|mut tell| tell(session, Progress::clone(&news)))
        };
        let listen = async {
            loop {
                match next_of(others).await {
                    (index, Ok(event)) => tell(others[index].session(), Progress::Event(event)),
                    // It fails again in `next_event`.
                    (index, Err(_)) => {
                        others.swap(0, index);
                        others = &mut others[1..];
                    }
                }
            }
        };
        tokio::select! {
            outcome = talker.talk(clip, request, |news| tell(session, news)) => outcome,
            never = listen => never,
        }
    }

    /// Leaves every session.
    pub async fn leave(self) -> Result<(), Error> {
        let mut outcome = Ok(());
        for participant in self.sessions {
            outcome = outcome.and(participant.leave().await);
        }
        outcome
    }

    fn index(&self, session: &str) -> Result<usize, Error> {
        let index = self.sessions.iter().position(|participant| participant.session() == session);
        index.ok_or_else(|| Error::Negotiation(format!("{session:?} is not among the monitored sessions")))
    }

    fn activate(&mut self, session: &str) {
        let before = self.machine.activate(&session.to_owned());
        self.release(before);
    }

    /// 7.5.1.
    fn release(&mut self, session: Option<String>) {
        session.and_then(|session| self.get(&session)).into_iter().for_each(Participant::release_all);
    }
}
