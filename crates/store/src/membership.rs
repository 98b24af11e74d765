//! Which instances are there. Each keeps changing its entry in the store, and the others give it up once that stands
//! still. No clocks are compared, and a store that has lost the entries frees nothing at once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use talkburst_machines::Time;

use crate::backend::Roll;
use crate::{Error, Store, epoch_at};

pub(crate) const BEAT: Duration = Duration::from_millis(100);
/// How many more looks an instance gets after the store was away. It needs two timeouts to find that again.
const LOOKS_AFTER_OUTAGE: u32 = 50;
/// How many instances that are gone are remembered.
pub(crate) const MAX_GONE: usize = 1024;
const WHOLE: &str = "whole";

/// One run of one instance. Those that started earlier have lower ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(pub u64);

pub(crate) struct Membership {
    pub(crate) node: Node,
    patience: Duration,
    /// Held during a beat.
    beating: tokio::sync::Mutex<()>,
    pub(crate) state: Mutex<State>,
}

#[derive(Default)]
pub(crate) struct State {
    /// Absent until the store's user takes part.
    pub(crate) address: Option<String>,
    is_over: bool,
    /// `BEATS whole|behind ADDRESS`, as last written.
    entry: String,
    beats: u64,
    /// Until then nobody can have given this instance up.
    certain_until: Option<Instant>,
    last_look: Option<Instant>,
    /// How many looks to wait in a store that nobody had used. It may have just come back empty.
    looks_to_wait: u32,
    /// The store's count of disruptions at the last look, and when this instance had last written everything back.
    looked_at: u64,
    pub(crate) whole_at: u64,
    pub(crate) peers: BTreeMap<Node, Peer>,
    pub(crate) gone: VecDeque<Node>,
    /// Those of them that may still own something.
    pub(crate) unswept: BTreeSet<Node>,
    /// That count when the store was last searched for what nobody owns.
    pub(crate) swept_at: Option<u64>,
    pub(crate) is_sweep_due: bool,
    /// What this instance has begun to take over.
    pub(crate) adopting: BTreeSet<String>,
}

#[derive(Default)]
pub(crate) struct Peer {
    entry: String,
    /// At how many looks in a row that has stood still.
    silent: u32,
    /// Its entry has changed since the store's last disruption, so it is not from an old snapshot.
    is_alive: bool,
    has_outage_behind: bool,
}

impl Membership {
    pub(crate) fn new(patience: Duration) -> Self {
        let node = Node(epoch_at(Time::now()) << 16 | u64::from(rand::random::<u16>()));
        Self { node, patience, beating: Default::default(), state: Mutex::default() }
    }

    fn looks(&self) -> u32 {
        (self.patience.as_millis() / BEAT.as_millis()) as u32
    }
}

impl State {
    /// Whether every instance has put what it owns into the store as that is now.
    pub(crate) fn is_whole(&self, disruptions: u64) -> bool {
        let is_whole = |peer: &Peer| peer.is_alive && peer.entry.split(' ').nth(1) == Some(WHOLE);
        self.beats > 0
            && self.looks_to_wait == 0
            && [self.looked_at, self.whole_at] == [disruptions; 2]
            && self.peers.values().all(is_whole)
    }

    fn note_gone(&mut self, node: Node) {
        if self.peers.remove(&node).is_some() {
            self.gone.push_front(node);
            self.gone.truncate(MAX_GONE);
            self.unswept.insert(node);
            self.is_sweep_due = true;
        }
    }

    /// Returns those that have been silent for too long, each with its entry.
    fn look(&mut self, roll: Roll, disruptions: u64, looks: u32) -> Vec<(Node, String)> {
        roll.gone.into_iter().for_each(|node| self.note_gone(node));
        // Looks are counted, not time, so that an instance that is itself held up gives nobody up.
        let counts = self.last_look.is_none_or(|last| last.elapsed() >= BEAT * 9 / 10);
        if counts {
            (self.last_look, self.looks_to_wait) =
                (Some(Instant::now()), self.looks_to_wait.saturating_sub(1));
        }
        let was_disrupted = std::mem::replace(&mut self.looked_at, disruptions) != disruptions;
        for (&node, entry) in roll.entries.iter().filter(|entry| !self.gone.contains(entry.0)) {
            self.peers.entry(node).or_insert_with(|| Peer { entry: entry.clone(), ..Peer::default() });
        }
        let mut overdue = Vec::new();
        for (&node, peer) in &mut self.peers {
            let entry = roll.entries.get(&node).cloned().unwrap_or_default();
            if was_disrupted {
                *peer = Peer { entry, has_outage_behind: true, ..Peer::default() };
            } else if entry != peer.entry {
                *peer = Peer { entry, is_alive: true, ..Peer::default() };
            } else {
                peer.silent += u32::from(counts);
                let limit = looks + if peer.has_outage_behind { LOOKS_AFTER_OUTAGE } else { 0 };
                overdue.extend((peer.silent >= limit).then_some((node, entry)));
            }
        }
        overdue
    }
}

pub(crate) fn deposed() -> Error {
    Error::Unavailable("another instance has taken over".to_owned())
}

impl Store {
    /// This instance.
    pub fn node(&self) -> Node {
        self.membership.node
    }

    /// The other instances, each with the address that it has given.
    pub fn peers(&self) -> Vec<(Node, String)> {
        let address = |peer: &Peer| peer.entry.splitn(3, ' ').nth(2).unwrap_or_default().to_owned();
        self.membership.state.lock().peers.iter().map(|(&node, peer)| (node, address(peer))).collect()
    }

    /// Whether nobody else can be writing this instance's sessions.
    pub fn is_certain(&self) -> bool {
        self.membership.state.lock().certain_until.is_some_and(|until| Instant::now() < until)
    }

    pub(crate) fn is_over(&self) -> bool {
        self.membership.state.lock().is_over
    }

    /// Lets the others take over at once. Nothing can be written afterwards.
    pub async fn resign(&self) -> Result<(), Error> {
        let _beating = self.membership.beating.lock().await;
        {
            let mut state = self.membership.state.lock();
            (state.is_over, state.certain_until) = (true, None);
        }
        self.backend.bury(self.node(), None).await.map(drop)
    }

    /// Comes before each write, so that an instance that wakes up late changes nothing. Epochs alone would let it undo
    /// the directory, or bring back a session that has ended.
    pub(crate) async fn check_membership(&self) -> Result<(), Error> {
        let takes_part = self.membership.state.lock().address.is_some();
        // A store that is away fails every caller at once, and not each after the one before.
        if takes_part && !self.is_certain() {
            self.ping().await?;
            self.beat().await
        } else {
            Ok(())
        }
    }

    /// Changes this instance's entry, and looks at the others'.
    pub(crate) async fn beat(&self) -> Result<(), Error> {
        let (membership, _beating) = (&*self.membership, self.membership.beating.lock().await);
        let (before, entries, known) = {
            let state = membership.state.lock();
            (!state.is_over).then_some(()).ok_or_else(deposed)?;
            let entry =
                |word| format!("{} {word} {}", state.beats + 1, state.address.as_deref().unwrap_or_default());
            let word = if state.whole_at == self.disruptions() { WHOLE } else { "behind" };
            (state.entry.clone(), [entry(word), entry("behind")], Vec::from_iter(state.peers.keys().copied()))
        };
        let asked = Instant::now();
        let Some(mut roll) = self.backend.beat(self.node(), &before, &entries, &known).await? else {
            let mut state = membership.state.lock();
            (state.is_over, state.certain_until) = (true, None);
            return Err(deposed());
        };
        let overdue = {
            let mut state = membership.state.lock();
            if state.beats == 0 && roll.is_unused {
                state.looks_to_wait = membership.looks();
            }
            (state.entry, state.beats) =
                (roll.entries.remove(&self.node()).unwrap_or_default(), state.beats + 1);
            state.certain_until = Some(asked + membership.patience * 4 / 5);
            state.look(roll, self.disruptions(), membership.looks())
        };
        for (node, entry) in overdue {
            if self.backend.bury(node, Some(&entry)).await? {
                tracing::warn!("instance {} has fallen silent; taking over from it", node.0);
                membership.state.lock().note_gone(node);
            }
        }
        Ok(())
    }
}
