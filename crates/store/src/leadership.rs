//! Which controlling instance leads. The leader keeps changing a mark in the store, and another instance takes over
//! once that stands still. No clocks are compared, and a store that has lost the mark frees nothing at once.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use talkburst_machines::Time;

use crate::{Error, Store, epoch_at};

const BEAT: Duration = Duration::from_millis(200);
const LOOK: Duration = Duration::from_millis(100);
/// At how many looks in a row the mark must have stood still.
const SILENT_LOOKS: u32 = 12;
/// The same after the store was away. It may be empty, and the leader needs two timeouts to find it again.
const SILENT_LOOKS_AFTER_OUTAGE: u32 = 60;
/// How long after a beat nobody else can be leading. It is less than those looks take.
const CERTAIN_FOR: Duration = Duration::from_secs(1);
const FREE: &str = "free";

#[derive(Default)]
pub(crate) struct Leadership(Mutex<State>);

#[derive(Clone, Copy, Default)]
enum State {
    /// The store's user has never asked to lead.
    #[default]
    Alone,
    Leading {
        term: u64,
        beats: u64,
        certain_until: Instant,
    },
    Over,
}

fn deposed() -> Error {
    Error::Unavailable("another controlling instance has taken over".to_owned())
}

impl Store {
    /// Waits until this instance leads. `on_leader` is called when another is first seen to be alive.
    pub async fn lead(&self, on_leader: impl FnOnce()) {
        let (mut on_leader, mut seen, mut silent, mut needed) = (Some(on_leader), None, 0, SILENT_LOOKS);
        loop {
            match (self.backend.leader().await, seen.take()) {
                (Err(_), _) => (silent, needed) = (0, SILENT_LOOKS_AFTER_OUTAGE),
                (Ok(mark), before) => {
                    match before {
                        Some(before) if before == mark => silent += 1,
                        Some(_) if !mark.is_empty() => {
                            (silent, needed) = (0, SILENT_LOOKS);
                            on_leader.take().into_iter().for_each(|tell| tell());
                        }
                        _ => silent = 0,
                    }
                    // After an outage, a free mark may be from an old snapshot.
                    let is_free = mark.ends_with(FREE) && needed == SILENT_LOOKS;
                    if (is_free || silent >= needed) && self.replace_leader(&mark).await {
                        return;
                    }
                    seen = Some(mark);
                }
            }
            tokio::time::sleep(LOOK).await;
        }
    }

    async fn replace_leader(&self, mark: &str) -> bool {
        let former: u64 = mark.split(' ').next().and_then(|term| term.parse().ok()).unwrap_or_default();
        let (term, asked) = (epoch_at(Time::now()).max(former.saturating_add(1)), Instant::now());
        let leads = self.backend.set_leader(term, "0", Some(mark)).await == Ok(true);
        if leads {
            *self.leadership.0.lock() = State::Leading { term, beats: 0, certain_until: asked + CERTAIN_FOR };
        }
        leads
    }

    /// Goes on leading, also while the store is away. Returns once another instance has taken over.
    pub async fn keep_leading(&self) -> Error {
        while !matches!(*self.leadership.0.lock(), State::Over) {
            tokio::time::sleep(BEAT).await;
            drop(self.beat().await);
        }
        deposed()
    }

    /// Lets another instance take over at once. Nothing can be written afterwards.
    pub async fn resign(&self) -> Result<(), Error> {
        let state = std::mem::replace(&mut *self.leadership.0.lock(), State::Over);
        let State::Leading { term, .. } = state else { return Ok(()) };
        self.backend.set_leader(term, FREE, None).await.map(drop)
    }

    /// Comes before each write, so that a leader who wakes up late changes nothing. Epochs alone would let it undo
    /// the directory, or bring back a session that has ended.
    pub(crate) async fn check_leading(&self) -> Result<(), Error> {
        let is_certain = matches!(*self.leadership.0.lock(), State::Leading { certain_until, .. } if Instant::now() < certain_until);
        if is_certain { Ok(()) } else { self.beat().await }
    }

    async fn beat(&self) -> Result<(), Error> {
        let (term, beat) = match &mut *self.leadership.0.lock() {
            State::Alone => return Ok(()),
            State::Over => return Err(deposed()),
            State::Leading { term, beats, .. } => {
                *beats += 1;
                (*term, beats.to_string())
            }
        };
        let asked = Instant::now();
        let leads = self.backend.set_leader(term, &beat, None).await?;
        match &mut *self.leadership.0.lock() {
            State::Leading { certain_until, .. } if leads => {
                *certain_until = (asked + CERTAIN_FOR).max(*certain_until)
            }
            state => {
                *state = State::Over;
                return Err(deposed());
            }
        }
        Ok(())
    }
}
