//! One session that this instance owns: its machine, driven by the relay, the clock and the API.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use talkburst_machines::controlling::{EMCS, Event, LeaveReason, Output, ReleaseReason, Session};
use talkburst_machines::relay::{Command, Failure, Reply};
use talkburst_machines::{ParticipantId, Time};
use talkburst_service::relay::Relays;
use talkburst_store::{Error, Lease, Snapshot, Store};
use talkburst_tcp::Acceptor;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::directory::Directory;
use crate::invitations::Invitations;
use crate::membership::Stay;
use crate::messages::{Mail, Spools};
use crate::poc_box::Summons;
use crate::retrieval::{Emcs, Player};
use crate::watchers::{Endings, Watchers};
use crate::{Options, view};

/// How long to wait before a failed write is tried again.
pub(crate) const STORE_RETRY: Duration = Duration::from_millis(500);

/// What every session uses.
pub(crate) struct Shared {
    pub(crate) relays: Relays,
    /// Cancelled when the relay shows that this instance has been given up.
    pub(crate) deposed: CancellationToken,
    pub(crate) store: Store,
    pub(crate) directory: Directory,
    pub(crate) invitations: Invitations,
    pub(crate) endings: Endings,
    pub(crate) acceptor: Acceptor,
    pub(crate) spools: Spools,
    pub(crate) emcs: Option<Emcs>,
    pub(crate) options: Options,
}

pub(crate) struct Owned {
    pub(crate) lease: Lease,
    /// As in its record, to be read without the lock.
    pub(crate) creator: Option<String>,
    pub(crate) shared: Arc<Shared>,
    /// Held for the whole of a change of membership, and of the release. Floor control never waits for it.
    pub(crate) changing: tokio::sync::Mutex<()>,
    /// Never held across an await. Batches and events leave under it, which keeps them in order.
    state: Mutex<State>,
    pub(crate) summons: Summons,
    /// The latest retrieval's. Held while one starts.
    pub(crate) player: tokio::sync::Mutex<Option<Arc<Player>>>,
    /// Marked when the retrieval changes or a participant leaves, and at the release.
    pub(crate) upheavals: watch::Sender<()>,
    deadline_moved: Notify,
    removal_due: Notify,
    revision: watch::Sender<u64>,
    /// The latest revision of the floors that has been written.
    stored: AtomicU64,
    /// The store's count of disruptions when it last held the whole session for certain.
    whole_at: AtomicU64,
}

struct State {
    session: Session,
    mail: Mail,
    watchers: Watchers,
    unreachable: BTreeSet<ParticipantId>,
    /// The relay has refused a leg that it once had.
    displaced: bool,
}

impl Owned {
    pub(crate) fn new(lease: Lease, snapshot: Snapshot, shared: Arc<Shared>) -> Self {
        let session = Session::new(snapshot.record, snapshot.participants, snapshot.floors, Time::now());
        let mail = Mail::new(&session, shared.options.message_timeout);
        Self {
            lease,
            creator: session.record().creator.clone(),
            whole_at: AtomicU64::new(shared.store.disruptions()),
            shared,
            changing: tokio::sync::Mutex::default(),
            state: Mutex::new(State {
                session,
                mail,
                watchers: Watchers::default(),
                unreachable: BTreeSet::new(),
                displaced: false,
            }),
            summons: Summons::default(),
            player: tokio::sync::Mutex::default(),
            upheavals: watch::Sender::default(),
            deadline_moved: Notify::new(),
            removal_due: Notify::new(),
            revision: watch::Sender::default(),
            stored: AtomicU64::new(0),
        }
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&Session) -> T) -> T {
        read(&self.state.lock().session)
    }

    pub(crate) fn watch<T>(&self, action: impl FnOnce(&mut Watchers, &Session) -> T) -> T {
        let State { session, watchers, .. } = &mut *self.state.lock();
        action(watchers, session)
    }

    /// Acts on the machine, and does what it then asks for.
    pub(crate) fn drive<T>(&self, action: impl FnOnce(&mut Session, Time) -> T) -> T {
        self.drive_mail(|_, session, now| action(session, now))
    }

    /// The same, with the session's messages.
    pub(crate) fn drive_mail<T>(&self, action: impl FnOnce(&mut Mail, &mut Session, Time) -> T) -> T {
        let State { session, mail, watchers, unreachable, .. } = &mut *self.state.lock();
        let (now, deadline) = (Time::now(), deadline(session, mail));
        let result = action(mail, session, now);
        let commands = session.take_commands();
        if !commands.is_empty() {
            self.send(session, commands);
        }
        for output in session.take_outputs() {
            match output {
                Output::Event(event) => {
                    if let Event::Joined(id) | Event::Updated(id) | Event::Left(id, ..) = event {
                        mail.follow(session, id, now);
                    }
                    if let Event::StreamsChanged = event {
                        mail.follow_all(session, now);
                    }
                    if let Event::Left(..) | Event::Retrieval(_) = event {
                        self.upheavals.send_replace(());
                    }
                    watchers.publish(view::event(session, event, now), now);
                }
                Output::Unreachable(id) => {
                    unreachable.insert(id);
                    self.removal_due.notify_one();
                }
                Output::Rekeyed(id, keys) => self.shared.renegotiate(session, watchers, id, keys),
                Output::Releasing(reason) => {
                    self.shared.endings.note(self.lease.id.0, reason, now);
                    watchers.publish(Some(view::released(reason)), now);
                    self.shared.invitations.end_session(self.lease.id.0);
                    self.deadline_moved.notify_one();
                    self.upheavals.send_replace(());
                    mail.close();
                }
            }
        }
        mail.wake();
        if self::deadline(session, mail) != deadline {
            self.deadline_moved.notify_one();
        }
        self.revision
            .send_if_modified(|seen| std::mem::replace(seen, session.revision()) != session.revision());
        result
    }

    /// If the relay is away, the rebuild will make up for it.
    fn send(&self, session: &Session, commands: Vec<Command>) {
        if let Some(link) = self.shared.relays.find(session.record().relay.as_deref()) {
            link.send((self.lease.id, self.lease.epoch), commands);
        }
    }

    /// Has the relay say so if another instance has taken over.
    pub(crate) fn probe(&self) {
        self.read(|session| self.send(session, Vec::new()));
    }

    /// Sends a batch, and waits until it has been carried out.
    pub(crate) async fn ask_relay(&self, commands: Vec<Command>) -> Result<Reply, Status> {
        self.link()?.call((self.lease.id, self.lease.epoch), commands).await
    }

    /// Puts the relay into the session's present state.
    pub(crate) fn rebuild(&self) {
        self.read(|session| self.send(session, session.rebuild()));
    }

    pub(crate) fn handle_failure(&self, failure: &Failure) {
        match failure {
            Failure::UnknownSession | Failure::StaleEpoch if self.read(Session::is_releasing) => {}
            Failure::UnknownSession => self.rebuild(),
            Failure::StaleEpoch if self.shared.store.is_certain() => self.give_up(),
            Failure::StaleEpoch => self.shared.deposed.cancel(),
            Failure::Talking => {}
            Failure::NoPort | Failure::Address(_) => {
                self.state.lock().displaced = true;
                self.removal_due.notify_one();
            }
        }
    }

    /// Another instance owns the session now. The relay and the store refuse what this one still sends.
    fn give_up(&self) {
        tracing::warn!(session = self.lease.name, "another instance has taken over the session");
        self.state.lock().watchers.fail(&Status::unavailable(Failure::StaleEpoch.to_string()));
        self.drive(|session, _| session.release(ReleaseReason::Requested));
    }

    /// Runs a write, with `changing` held. If the store may have lost anything, the whole session goes first.
    pub(crate) async fn write<F: Future<Output = Result<(), Error>>>(
        &self,
        write: impl Fn() -> F,
    ) -> Result<(), Error> {
        let is_whole = self.whole_at.load(Relaxed) == self.shared.store.disruptions();
        let mut result = if is_whole { write().await } else { Err(Error::Missing) };
        if result == Err(Error::Missing) && !self.read(Session::is_releasing) {
            let disruptions = self.shared.store.disruptions();
            let snapshot = self.read(|session| Snapshot {
                record: session.record().clone(),
                participants: session.participants().values().cloned().collect(),
                floors: session.floor_states(),
            });
            result = self.shared.store.restore(&self.lease, &snapshot).await;
            if result.is_ok() {
                self.whole_at.store(disruptions, Relaxed);
                result = write().await;
            }
        }
        if result == Err(Error::Fenced) {
            self.give_up();
        }
        result
    }

    /// Puts the whole session back, if the store may have lost any of it.
    pub(crate) async fn write_back(&self) -> Result<(), Error> {
        let _changing = self.changing.lock().await;
        match self.write(async || Ok(())).await {
            Err(Error::Missing | Error::Fenced) => Ok(()),
            result => result,
        }
    }

    /// Writes what [`run`](Self::run) had not when it was stopped.
    pub(crate) async fn store_the_rest(&self) -> Result<(), Error> {
        let _changing = self.changing.lock().await;
        let is_behind = |session: &Session| session.revision() > self.stored.load(Relaxed);
        let result = match self
            .read(|session| (session.is_releasing(), is_behind(session).then(|| session.floor_states())))
        {
            (true, _) => self.shared.store.delete(&self.lease).await,
            (false, Some(floors)) => {
                self.write(|| self.shared.store.write_floors(&self.lease, &floors)).await
            }
            (false, None) => self.write(async || Ok(())).await,
        };
        result.or_else(|error| if error == Error::Fenced { Ok(()) } else { Err(error) })
    }

    /// Fires timers, stores the floors, removes those who are gone and follows the relays, until the session is releasing.
    /// Its rare steps are boxed, or every session would keep room for them.
    pub(crate) async fn run(&self) {
        tokio::select! {
            () = self.fire_timers() => {}
            () = self.store_floors() => {}
            () = self.remove_the_lost() => {}
            () = self.follow_relay() => {}
        }
    }

    async fn fire_timers(&self) {
        while !self.read(Session::is_releasing) {
            let next = {
                let state = self.state.lock();
                deadline(&state.session, &state.mail)
            };
            let wait = next.map_or(Duration::MAX, |deadline| deadline.since(Time::now()));
            if tokio::time::timeout(wait, self.deadline_moved.notified()).await.is_err() {
                self.drive_mail(|mail, session, now| {
                    session.handle_timeout(now);
                    mail.distributor.handle_timeout(session, now);
                });
            }
        }
    }

    pub(crate) fn store_floors_again(&self) {
        self.stored.store(0, Relaxed);
        self.revision.send_modify(|_| ());
    }

    async fn store_floors(&self) {
        let mut revisions = self.revision.subscribe();
        while revisions.wait_for(|&revision| revision > self.stored.load(Relaxed)).await.is_ok() {
            let (revision, floors) = self.read(|session| (session.revision(), session.floor_states()));
            let write = || self.shared.store.write_floors(&self.lease, &floors);
            let mut result = write().await;
            if matches!(result, Err(Error::Missing | Error::Fenced)) {
                let _changing = self.changing.lock().await;
                result = Box::pin(self.write(write)).await;
            }
            if result.is_ok() {
                self.stored.store(revision, Relaxed);
                self.drive(|session, _| session.stored(revision));
            } else {
                tokio::time::sleep(STORE_RETRY).await;
            }
        }
    }

    async fn remove_the_lost(&self) {
        loop {
            self.removal_due.notified().await;
            let unreachable = std::mem::take(&mut self.state.lock().unreachable);
            for id in unreachable {
                if let Some(user) = self.read(|session| Some(session.participants().get(&id)?.user.clone())) {
                    let reason = if user == EMCS { LeaveReason::Requested } else { LeaveReason::Unreachable };
                    let stay = || Stay { user: user.clone(), participant_id: id.0, session_id: 0, trunk: 0 };
                    // If this fails, T23 names a client again. Nothing would name a retrieval.
                    while Box::pin(self.leave(stay(), reason)).await.is_err() && user == EMCS {
                        tokio::time::sleep(STORE_RETRY).await;
                    }
                }
            }
            let displaced = std::mem::take(&mut self.state.lock().displaced);
            while displaced && Box::pin(self.remove_displaced()).await.is_err() {
                tokio::time::sleep(STORE_RETRY).await;
            }
        }
    }
}

fn deadline(session: &Session, mail: &Mail) -> Option<Time> {
    session.deadline().into_iter().chain(mail.distributor.deadline()).min()
}

pub(crate) fn store_status(error: Error) -> Status {
    match error {
        Error::Format(problem) => Status::data_loss(problem),
        error => Status::unavailable(error.to_string()),
    }
}
