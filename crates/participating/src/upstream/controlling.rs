//! The controlling instances as one Controlling Function: each call finds its session's owner.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use talkburst_api::internal::{self as pb, instance_client::InstanceClient};
use talkburst_service::{Parting, Process, Readiness, grpc};
use tokio::sync::watch;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};

use super::{Call, PATIENCE, SUCCESSOR, Upstream};

const WHAT: &str = "the Controlling Function";
/// A little more than the Controlling Function allows itself.
const CALL_TIME: Duration = Duration::from_secs(11);
/// How many sessions' owners are remembered. Beyond that they are all found afresh.
const MAX_OWNERS: usize = 250_000;

#[derive(Clone)]
pub(crate) struct Controlling(Arc<Shared>);

struct Shared {
    addresses: String,
    state: Mutex<State>,
    changes: watch::Sender<()>,
    readiness: Readiness,
}

struct State {
    instances: BTreeMap<u64, Instance>,
    owners: HashMap<String, u64>,
    /// When an instance was last lost, or else the start.
    shaken: Instant,
    /// Why the last attempt to reach one failed.
    cause: String,
}

#[derive(Clone)]
pub(crate) struct Instance {
    pub(crate) address: SocketAddr,
    pub(crate) state: pb::InstanceState,
    pub(crate) upstream: Upstream,
}

impl Controlling {
    /// Follows each instance at `addresses`. Its readiness holds while one of them is ready.
    pub(crate) fn start(addresses: &str, process: &Process) -> anyhow::Result<Self> {
        let state = State {
            instances: BTreeMap::new(),
            owners: HashMap::new(),
            shaken: Instant::now(),
            cause: "its name has no address".to_owned(),
        };
        let shared = Shared {
            addresses: addresses.to_owned(),
            state: state.into(),
            changes: Default::default(),
            readiness: process.requires(WHAT),
        };
        let controlling = Self(shared.into());
        let visitor = controlling.clone();
        process.visit_each(("--controlling", WHAT), addresses, move |address, channel| {
            visitor.clone().visit(address, channel)
        })?;
        Ok(controlling)
    }

    pub(crate) fn readiness(&self) -> &Readiness {
        &self.0.readiness
    }

    async fn visit(self, address: SocketAddr, channel: Channel) -> Parting {
        let (upstream, mut id) = (Upstream::new(WHAT, &address.to_string(), channel.clone()), None);
        let following = async {
            let mut client = InstanceClient::new(channel);
            let mut states = grpc::within(PATIENCE.0, client.follow(pb::Empty {})).await?.into_inner();
            loop {
                let is_alternative =
                    || self.0.state.lock().instances.values().any(|other| other.address != address);
                let state = grpc::next_alive(&mut states, is_alternative).await?;
                // One with two addresses is followed at the first.
                if id.is_some() || !self.0.state.lock().instances.contains_key(&state.id) {
                    id = Some(state.id);
                    self.note(state.id, Some(Instance { address, state, upstream: upstream.clone() }));
                }
            }
        };
        let Err::<std::convert::Infallible, Status>(cause) = following.await;
        self.0.state.lock().cause = grpc::cause(&cause);
        id.into_iter().for_each(|id| self.note(id, None));
        upstream.lost.cancel();
        Parting { had_answered: id.is_some(), cause }
    }

    fn note(&self, id: u64, instance: Option<Instance>) {
        let mut state = self.0.state.lock();
        let is_change = match instance {
            Some(instance) => state.instances.insert(id, instance).is_none(),
            None => {
                state.shaken = Instant::now();
                state.instances.remove(&id).is_some()
            }
        };
        self.0.readiness.set(state.instances.values().any(|instance| instance.state.ready));
        if is_change {
            self.0.changes.send_replace(());
        }
    }

    pub(crate) fn instances(&self) -> Vec<Instance> {
        self.0.state.lock().instances.values().cloned().collect()
    }

    /// Is told whenever an instance comes or goes.
    pub(super) fn changes(&self) -> watch::Receiver<()> {
        self.0.changes.subscribe()
    }

    fn unreachable(&self) -> Status {
        Status::unavailable(format!(
            "cannot reach {WHAT} at {}: {}",
            self.0.addresses,
            self.0.state.lock().cause
        ))
    }

    /// Makes a call of this service's own.
    pub(crate) async fn ask<M: Call>(&self, message: M) -> Result<M::Reply, Status> {
        self.ask_as(grpc::confined(message, None)).await
    }

    /// The same on someone's behalf.
    pub(crate) async fn ask_as<M: Call>(&self, request: Request<M>) -> Result<M::Reply, Status> {
        grpc::within(CALL_TIME, self.route(&request)).await
    }

    /// Asks each instance in turn until one takes the call, and waits out a takeover.
    async fn route<M: Call>(&self, request: &Request<M>) -> Result<M::Reply, Status> {
        let (session, began) = (request.get_ref().session(), Instant::now());
        loop {
            let mut owner = session.and_then(|name| self.0.state.lock().owners.get(name).copied());
            let (mut asked, mut refusal, mut has_owner) = (Vec::new(), None::<Status>, false);
            while let Some((id, upstream)) = self.choose(owner.take(), &asked, session.is_some()) {
                asked.push(id);
                let outcome = upstream.ask(request).await;
                let Some((status, referral)) =
                    outcome.as_ref().err().and_then(|status| Some((status, grpc::referral(status)?)))
                else {
                    session.into_iter().for_each(|name| self.remember(name, outcome.is_ok().then_some(id)));
                    return outcome;
                };
                (owner, has_owner) = (Some(referral), has_owner || ![0, SUCCESSOR].contains(&referral));
                refusal = refusal
                    .filter(|earlier| earlier.code() == Code::NotFound && !has_owner)
                    .or_else(|| Some(status.clone()));
            }
            let is_in_flux =
                has_owner || owner == Some(SUCCESSOR) || self.0.state.lock().shaken.elapsed() < PATIENCE.0;
            let refusal = refusal.unwrap_or_else(|| self.unreachable());
            if !is_in_flux
                || (refusal.code() == Code::NotFound && !has_owner)
                || began.elapsed() >= PATIENCE.0
            {
                return Err(refusal);
            }
            // The longer that it has taken, the less often the many who wait ask.
            tokio::time::sleep(PATIENCE.1 + began.elapsed() / 10).await;
        }
    }

    /// The owner, or else the instance with the least load. A session that it `may_get` counts until its next pulse.
    fn choose(&self, owner: Option<u64>, asked: &[u64], may_get: bool) -> Option<(u64, Upstream)> {
        let mut state = self.0.state.lock();
        let untried = state.instances.values_mut().filter(|instance| !asked.contains(&instance.state.id));
        let chosen = untried
            .min_by_key(|Instance { state, .. }| (Some(state.id) != owner, !state.ready, state.load))?;
        chosen.state.load += u64::from(may_get);
        Some((chosen.state.id, chosen.upstream.clone()))
    }

    fn remember(&self, session: &str, owner: Option<u64>) {
        let mut state = self.0.state.lock();
        if let Some(owner) =
            owner.filter(|owner| state.instances.len() > 1 && state.owners.get(session) != Some(owner))
        {
            if state.owners.len() >= MAX_OWNERS {
                state.owners.clear();
            }
            state.owners.insert(session.to_owned(), owner);
        }
    }

    /// Asks every instance. One that is lost meanwhile is left out, but one at least must answer.
    pub(crate) async fn ask_all<M: Call>(
        &self,
        request: &Request<M>,
    ) -> Result<Vec<(Instance, M::Reply)>, Status> {
        let began = Instant::now();
        loop {
            let ask = |instance: Instance| async move {
                instance.upstream.ask(request).await.map(|reply| (instance, reply))
            };
            let mut outcomes = join_all(self.instances().into_iter().map(ask)).await;
            outcomes
                .retain(|outcome| !outcome.as_ref().is_err_and(|status| grpc::referral(status).is_some()));
            if !outcomes.is_empty() {
                return outcomes.into_iter().collect();
            } else if began.elapsed().max(self.0.state.lock().shaken.elapsed()) >= PATIENCE.0 {
                return Err(self.unreachable());
            }
            tokio::time::sleep(PATIENCE.1).await;
        }
    }
}
