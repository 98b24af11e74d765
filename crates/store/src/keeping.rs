//! Seeing to it that everything in the store has a live owner, and that the store has everything.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};

use crate::membership::{BEAT, deposed};
use crate::{Error, Node, Store};

/// How many names are looked into at once.
const CONCURRENCY: usize = 64;
/// How long an orphan is left to the instance that it falls to.
const FIRST_REFUSAL: Duration = Duration::from_secs(1);
/// How long a change waits for the other instances.
const SETTLING_TIME: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(20);

/// A service that owns things in a store, each by its name.
pub trait Keeper: Sync {
    /// Whether it has this in memory.
    fn holds(&self, name: &str) -> bool;
    /// Stores all that it holds again, since the store may have lost it.
    fn write_back(&self) -> impl Future<Output = Result<(), Error>> + Send;
    /// Claims something from its former owner, and carries it on.
    fn adopt(&self, name: &str, from: Node) -> impl Future<Output = Result<(), Error>> + Send;
    /// Removes something that has ended, unless it has been made anew meanwhile.
    fn discard(&self, name: &str, from: Node) -> impl Future<Output = Result<(), Error>> + Send;
    /// Is told, several times a second, whether the store can be used.
    fn note_health(&self, health: Result<(), &Error>);
}

/// Where something is that this instance does not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Whereabouts {
    /// There is no such thing.
    Nowhere,
    /// This instance owns it, or did until it died.
    With(Node),
}

impl Store {
    /// Takes part, also while the store is away. Returns once the others have given this instance up.
    ///
    /// They are told that it is at `address`.
    pub async fn keep(&self, keeper: &impl Keeper, address: &str) -> Error {
        self.membership.state.lock().address = Some(address.to_owned());
        let beats = async {
            while !self.is_over() {
                let beaten = self.beat().await;
                if beaten.is_err() || self.is_settled() {
                    keeper.note_health(beaten.as_ref().map(drop));
                }
                tokio::time::sleep(BEAT).await;
            }
            deposed()
        };
        let chores = async {
            let mut waiting_since = None;
            loop {
                let done = self.do_chores(keeper, &mut waiting_since).await;
                tokio::time::sleep(if done.is_ok() { POLL } else { BEAT }).await;
            }
        };
        tokio::select! {
            error = beats => error,
            never = chores => never,
        }
    }

    /// Whether what the store lacks does not exist.
    pub fn is_settled(&self) -> bool {
        let (state, disruptions) = (self.membership.state.lock(), self.disruptions());
        state.is_whole(disruptions) && state.swept_at == Some(disruptions)
    }

    /// Waits until what the store lacks does not exist. Before that, a name that looks free may be another's.
    pub async fn settled(&self) -> Result<(), Error> {
        let began = Instant::now();
        while !self.is_settled() {
            self.ping().await?;
            if began.elapsed() >= SETTLING_TIME {
                return Err(Error::Unavailable(
                    "Redis may have lost data, and not every instance has written back yet".to_owned(),
                ));
            }
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// Whether this is the only instance, and holds all that there is.
    pub fn is_alone(&self) -> bool {
        let state = self.membership.state.lock();
        state.peers.is_empty()
            && state.unswept.is_empty()
            && state.adopting.is_empty()
            && state.swept_at.is_some()
    }

    /// Finds what this instance does not hold.
    pub async fn locate(&self, name: &str) -> Result<Whereabouts, Error> {
        let mut owner = self.backend.owner(name).await?;
        if owner.is_none_or(|owner| owner == self.node()) && !self.is_settled() {
            self.settled().await?;
            owner = self.backend.owner(name).await?;
        }
        let mut state = self.membership.state.lock();
        let Some(owner) = owner.filter(|&owner| owner != self.node() || state.adopting.contains(name)) else {
            return Ok(Whereabouts::Nowhere);
        };
        state.is_sweep_due |= !state.peers.contains_key(&owner);
        Ok(Whereabouts::With(owner))
    }

    async fn do_chores(
        &self,
        keeper: &impl Keeper,
        waiting_since: &mut Option<Instant>,
    ) -> Result<(), Error> {
        let (state, disruptions) = (&self.membership.state, self.disruptions());
        // Redis may come back empty, or from an old snapshot.
        if state.lock().whole_at != disruptions {
            self.beat().await?;
            let (gone, disruptions) = (state.lock().gone.clone(), self.disruptions());
            for node in gone {
                self.backend.bury(node, None).await?;
            }
            keeper.write_back().await?;
            state.lock().whole_at = disruptions;
            return Ok(());
        }
        let sweeping = {
            let mut state = state.lock();
            if !state.is_whole(disruptions)
                || !(std::mem::take(&mut state.is_sweep_due) || state.swept_at != Some(disruptions))
            {
                return Ok(());
            }
            state.unswept.clone()
        };
        let takes_all = waiting_since.is_some_and(|since| since.elapsed() >= FIRST_REFUSAL);
        let is_done = self.sweep(keeper, takes_all, disruptions).await;
        let mut state = state.lock();
        if is_done == Ok(true) {
            state.unswept.retain(|node| !sweeping.contains(node));
            (state.swept_at, *waiting_since) = (Some(disruptions), None);
        } else {
            state.is_sweep_due = true;
            waiting_since.get_or_insert_with(Instant::now);
        }
        is_done.map(drop)
    }

    /// Takes over, or clears away, what no live instance holds. Returns false if it has left something to another.
    async fn sweep(&self, keeper: &impl Keeper, takes_all: bool, disruptions: u64) -> Result<bool, Error> {
        let names: Vec<String> = self.names().await?.into_iter().filter(|name| !keeper.holds(name)).collect();
        let with_owner = |name: String| async move {
            self.backend.owner(&name).await.map(|owner| (name, owner.unwrap_or(self.node())))
        };
        let owned: Vec<(String, Node)> =
            stream::iter(names).map(with_owner).buffer_unordered(CONCURRENCY).try_collect().await?;
        // An owner that has only just started must be seen, before it is taken for dead.
        self.beat().await?;
        let (mut orphans, mut is_done) = (Vec::new(), true);
        {
            let mut state = self.membership.state.lock();
            if self.disruptions() != disruptions {
                return Ok(false);
            }
            let mut adopting = std::mem::take(&mut state.adopting);
            for (name, owner) in
                owned.into_iter().filter(|owned| !state.peers.contains_key(&owned.1)).collect::<Vec<_>>()
            {
                // Once all of an instance's sessions have found owners, any other is from an old snapshot.
                let has_ended = !adopting.remove(&name)
                    && (owner == self.node()
                        || (state.gone.contains(&owner) && !state.unswept.contains(&owner)));
                let rank = |node: &Node| BuildHasherDefault::<DefaultHasher>::new().hash_one((&name, node));
                if has_ended
                    || takes_all
                    || owner == self.node()
                    || state.peers.keys().all(|peer| rank(peer) < rank(&self.node()))
                {
                    state.adopting.extend((!has_ended).then(|| name.clone()));
                    orphans.push((name, owner, has_ended));
                } else {
                    is_done = false;
                }
            }
        }
        let see_to = |(name, owner, has_ended): (String, Node, bool)| async move {
            match if has_ended {
                keeper.discard(&name, owner).await
            } else {
                keeper.adopt(&name, owner).await
            } {
                // It stays in the store as it is.
                Err(Error::Format(problem)) => tracing::error!("{problem}"),
                // Its claim may have been carried out, so it must not be taken for something that has ended.
                outcome => outcome?,
            }
            self.membership.state.lock().adopting.remove(&name);
            Ok(())
        };
        let outcomes: Vec<Result<(), Error>> =
            stream::iter(orphans).map(see_to).buffer_unordered(CONCURRENCY).collect().await;
        outcomes.into_iter().collect::<Result<(), _>>().map(|()| is_done)
    }

    /// Removes something, if it is still that owner's.
    pub async fn discard(&self, name: &str, from: Node) -> Result<(), Error> {
        let Some((lease, text)) = self.claim_text(name, from, talkburst_machines::Time::now()).await? else {
            return Ok(());
        };
        // A later release may have use for what this one cannot read.
        crate::format::read::<serde::de::IgnoredAny>(name, &text.session)?;
        self.delete(&lease).await
    }
}
