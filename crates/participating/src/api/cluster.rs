//! The calls that concern every instance.

use futures_util::future::join_all;
use talkburst_api::internal;
use talkburst_api::v1::{self, node::Kind};
use talkburst_service::grpc;
use tonic::Status;

use super::Front;
use crate::access::Access;

impl Front {
    pub(super) async fn list_sessions(
        &self,
        message: v1::ListSessionsRequest,
        access: Access,
    ) -> Result<v1::ListSessionsResponse, Status> {
        let size = talkburst_api::page_size(message.page_size);
        let pages = self.controlling.ask_all(&access.request(message)).await?;
        let has_more = pages.iter().any(|page| !page.1.next_page_token.is_empty());
        let mut sessions: Vec<_> = pages.into_iter().flat_map(|page| page.1.sessions).collect();
        sessions.sort_by(|one, other| one.name.cmp(&other.name));
        sessions.dedup_by(|one, other| one.name == other.name);
        let last = sessions.get(size - 1).filter(|_| has_more || sessions.len() > size);
        let next_page_token = last.map(|session| session.name.clone()).unwrap_or_default();
        sessions.truncate(size);
        Ok(v1::ListSessionsResponse { sessions, next_page_token })
    }

    pub(super) async fn edit_directory(
        &self,
        message: v1::EditDirectoryRequest,
        access: Access,
    ) -> Result<v1::EditDirectoryResponse, Status> {
        let response = self.ask_controlling(message, access).await?;
        // One that misses this finds the edit in the store.
        let (instances, refresh) = (self.controlling.instances(), grpc::confined(internal::Empty {}, None));
        join_all(instances.iter().map(|instance| instance.upstream.ask(&refresh))).await;
        Ok(response)
    }

    pub(super) async fn list_nodes(
        &self,
        message: v1::ListNodesRequest,
        access: Access,
    ) -> Result<v1::ListNodesResponse, Status> {
        let participating =
            |name, ready| v1::Node { kind: Kind::Participating.into(), name, ready, ..Default::default() };
        let mut nodes = vec![participating(self.address.clone(), self.controlling.readiness().is_met())];
        if let Some(hub) = &self.hub {
            nodes.extend(
                hub.store.iter().flat_map(|store| store.peers()).map(|peer| participating(peer.1, true)),
            );
            nodes.extend(hub.relays.all().iter().map(|link| link.node()));
        }
        let (request, recorder) =
            (access.request(message), self.recorder.as_ref().map(|recorder| recorder.1.as_str()));
        let (answers, recorders) =
            tokio::join!(self.controlling.ask_all(&request), self.process.nodes(Kind::Recorder, recorder));
        nodes.extend(recorders);
        // That no controlling instance answers is news, and no failure.
        for (instance, mut listed) in answers.unwrap_or_default() {
            listed
                .nodes
                .iter_mut()
                .filter(|node| node.kind() == Kind::Controlling)
                .for_each(|node| node.name = instance.address.to_string());
            nodes.extend(listed.nodes);
        }
        nodes.sort_by(|one, other| (one.kind, &one.name).cmp(&(other.kind, &other.name)));
        nodes.dedup_by(|one, other| (one.kind, &one.name) == (other.kind, &other.name));
        Ok(v1::ListNodesResponse { nodes })
    }

    pub(super) async fn drain_relay(
        &self,
        message: v1::DrainRelayRequest,
        access: Access,
    ) -> Result<v1::DrainRelayResponse, Status> {
        match self.hub.as_ref().and_then(|hub| hub.relays.find(Some(&message.name))) {
            Some(link) => link.drain(!message.undo).await.map(|()| v1::DrainRelayResponse {}),
            None => self.ask_controlling(message, access).await,
        }
    }
}
