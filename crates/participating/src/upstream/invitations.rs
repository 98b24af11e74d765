//! A user's invitations from every controlling instance, as one stream.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use talkburst_api::v1::{self, invitation_event::Kind};
use talkburst_service::grpc::Replies;
use tokio::sync::watch;
use tokio_stream::{StreamMap, StreamNotifyClose};
use tonic::{Code, Request, Status};

use super::Controlling;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

struct Merger {
    controlling: Controlling,
    request: Request<v1::WatchInvitationsRequest>,
    changes: watch::Receiver<()>,
    streams: StreamMap<u64, StreamNotifyClose<Replies<v1::InvitationEvent>>>,
    /// Each with its instance, which limits their number.
    standing: Vec<(u64, v1::Invitation)>,
    /// An instance's stream has ended, or could not be opened.
    is_incomplete: bool,
}

impl Controlling {
    /// The stream outlives any instance. The invitations of one that is lost are cancelled.
    pub(crate) async fn invitations(
        &self,
        request: Request<v1::WatchInvitationsRequest>,
    ) -> Result<Replies<v1::InvitationEvent>, Status> {
        let changes = self.changes();
        let opened = self.ask_all(&request).await?.into_iter();
        let streams =
            opened.map(|(instance, events)| (instance.state.id, StreamNotifyClose::new(events))).collect();
        let merger = Merger {
            controlling: self.clone(),
            request,
            changes,
            streams,
            standing: Vec::new(),
            is_incomplete: true,
        };
        let later = stream::unfold(merger, |mut merger| async { Some((merger.next().await, merger)) });
        let kinds = stream::iter([Ok(Kind::Ready(Default::default()))]).chain(later);
        Ok(Box::pin(kinds.map(|kind| kind.map(|kind| v1::InvitationEvent { kind: Some(kind) }))))
    }
}

impl Merger {
    async fn next(&mut self) -> Result<Kind, Status> {
        loop {
            if let Some(index) =
                self.standing.iter().position(|standing| !self.streams.contains_key(&standing.0))
            {
                return Ok(Kind::Cancelled(self.standing.remove(index).1));
            }
            tokio::select! {
                Some((instance, event)) = self.streams.next() => match event {
                    Some(Ok(v1::InvitationEvent { kind: None | Some(Kind::Ready(_)) })) => {}
                    Some(Ok(v1::InvitationEvent { kind: Some(kind) })) => return Ok(self.note(instance, kind)),
                    Some(Err(status)) if status.code() == Code::ResourceExhausted => return Err(status),
                    _ => {
                        self.streams.remove(&instance);
                        self.is_incomplete = true;
                    }
                },
                _ = self.changes.changed() => self.open_missing().await,
                () = tokio::time::sleep(RETRY_INTERVAL), if self.is_incomplete => self.open_missing().await,
            }
        }
    }

    fn note(&mut self, instance: u64, kind: Kind) -> Kind {
        match &kind {
            // The PoC Box is told of no cancellation.
            Kind::Invitation(invitation) if !self.request.get_ref().poc_box => {
                self.standing.push((instance, invitation.clone()))
            }
            Kind::Cancelled(invitation) => {
                self.standing.retain(|standing| standing.1.session_id != invitation.session_id)
            }
            _ => {}
        }
        kind
    }

    async fn open_missing(&mut self) {
        self.is_incomplete = false;
        for instance in self.controlling.instances() {
            if !self.streams.contains_key(&instance.state.id) {
                match instance.upstream.ask(&self.request).await {
                    Ok(events) => {
                        drop(self.streams.insert(instance.state.id, StreamNotifyClose::new(events)))
                    }
                    Err(_) => self.is_incomplete = true,
                }
            }
        }
    }
}
