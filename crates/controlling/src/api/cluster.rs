//! The `Cluster` service, for this instance and its relays, and what participating instances ask of it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use talkburst_api::internal::{self as pb, instance_server::Instance};
use talkburst_api::v1::{self, cluster_server::Cluster, node::Kind, session_event};
use talkburst_machines::ParticipantId;
use talkburst_service::grpc::{self, Replies};
use tonic::{Request, Response, Status};

use super::{Api, Reply};

/// How soon it says so when it has become ready.
const READINESS_POLL: Duration = Duration::from_millis(20);

impl Api {
    fn state(&self) -> pb::InstanceState {
        let registry = &self.0;
        pb::InstanceState {
            id: registry.shared.store.node().0,
            load: registry.count() + registry.participants.load(Relaxed),
            ready: registry.attached.is_met() && registry.reachable.is_met(),
        }
    }
}

#[tonic::async_trait]
impl Cluster for Api {
    async fn list_nodes(&self, _: Request<v1::ListNodesRequest>) -> Reply<v1::ListNodesResponse> {
        let own = v1::Node {
            kind: Kind::Controlling.into(),
            ready: self.state().ready,
            sessions: self.0.count(),
            participants: self.0.participants.load(Relaxed),
            ..Default::default()
        };
        let relays = self.0.shared.relays.all().into_iter().map(|link| link.node());
        let emcs = self.0.shared.emcs.as_ref().map(|emcs| emcs.address.as_str());
        let mut nodes: Vec<_> = [own].into_iter().chain(relays).collect();
        nodes.extend(self.0.process.nodes(Kind::Emcs, emcs).await);
        Ok(Response::new(v1::ListNodesResponse { nodes }))
    }

    async fn drain_relay(&self, request: Request<v1::DrainRelayRequest>) -> Reply<v1::DrainRelayResponse> {
        let v1::DrainRelayRequest { name, undo } = request.into_inner();
        let unknown = || grpc::refer(Status::not_found(format!("no relay {name:.128?} answers")), 0);
        self.0.shared.relays.find(Some(&name)).ok_or_else(unknown)?.drain(!undo).await?;
        Ok(Response::new(v1::DrainRelayResponse {}))
    }
}

#[tonic::async_trait]
impl Instance for Api {
    type FollowStream = Replies<pb::InstanceState>;

    async fn follow(&self, _: Request<pb::Empty>) -> Reply<Self::FollowStream> {
        let later = stream::unfold(self.clone(), |api| async move {
            tokio::time::sleep(if api.state().ready { grpc::PULSE } else { READINESS_POLL }).await;
            Some((api.state(), api))
        });
        Ok(Response::new(self.0.process.until_stop(stream::iter([self.state()]).chain(later).map(Ok))))
    }

    async fn refresh(&self, request: Request<pb::Empty>) -> Reply<pb::Empty> {
        self.change(request, |registry, empty| async move { registry.refresh().await.map(|()| empty) }).await
    }

    async fn announce(&self, request: Request<pb::AnnounceRequest>) -> Reply<pb::Empty> {
        let pb::AnnounceRequest { name, session_id, participant_id, answer } = request.into_inner();
        self.0.locate(&name).await?;
        self.0.find_exactly(&name, session_id)?.watch(|watchers, session| {
            if let Some(participant) = session.participants().get(&ParticipantId(participant_id)) {
                let event =
                    session_event::Renegotiated { user: participant.user.clone(), answer, for_trunk: false };
                watchers.tell(participant_id, &session_event::Kind::Renegotiated(event));
            }
        });
        Ok(Response::new(pb::Empty {}))
    }
}
