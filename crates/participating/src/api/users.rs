//! The calls that are for a user's subscriber, at whichever instance has that.

use std::sync::Arc;
use std::time::Instant;

use talkburst_api::{check, v1};
use talkburst_machines::participating::Layout;
use talkburst_service::{grpc, trace};
use tonic::{Code, Status};

use super::{Front, Outcome};
use crate::access::Access;
use crate::hub::{Home, Hub};
use crate::subscriber::Subscriber;
use crate::upstream::{Call, PATIENCE};

pub(super) trait Change: Call {
    fn user(&self) -> &str;

    fn apply(self, subscriber: &mut Subscriber) -> impl Future<Output = Outcome<Self>> + Send;
}

macro_rules! changes {
    ($($request:ident => $method:ident,)*) => {$(
        impl Change for v1::$request {
            fn user(&self) -> &str {
                &self.user
            }

            fn apply(self, subscriber: &mut Subscriber) -> impl Future<Output = Outcome<Self>> + Send {
                subscriber.$method(self)
            }
        }
    )*};
}

changes! {
    JoinSessionRequest => join,
    UpdateParticipantRequest => update,
    LeaveSessionRequest => leave,
    CreatePreEstablishedRequest => create_pre_established,
    WatchPreEstablishedRequest => watch,
    HangUpRequest => hang_up,
    OpenBridgeRequest => open_bridge,
    CompleteBridgeRequest => complete_bridge,
    CloseBridgeRequest => close_bridge,
}

/// In a task of its own, so that a caller who gives up cannot leave it half done.
async fn apply<M: Change>(hub: Arc<Hub>, message: M, access: Access) -> Outcome<M> {
    let task = trace::spawn(async move {
        let mut subscriber = hub.subscriber(message.user()).await?;
        subscriber.is_confined |= access.confined.is_some();
        subscriber.origin = access.origin;
        let outcome = message.apply(&mut subscriber).await;
        subscriber.store().await;
        outcome
    });
    task.await.map_err(|error| Status::internal(error.to_string()))?
}

impl Front {
    /// For a change that puts the Participating Function in the user's media path, if it is not yet.
    pub(super) async fn change<M: Change>(&self, message: M, access: Access) -> Outcome<M> {
        let missing = || {
            Status::failed_precondition(
                "the Participating Function cannot enter the media path; start it with --relay",
            )
        };
        self.at_home(self.hub.as_ref().ok_or_else(missing)?, message, access, true).await
    }

    async fn at_home<M: Change>(
        &self,
        hub: &Arc<Hub>,
        message: M,
        access: Access,
        enters: bool,
    ) -> Outcome<M> {
        check::user(message.user())?;
        let began = Instant::now();
        loop {
            let lost = || {
                Status::unavailable(format!(
                    "the participating instance that has {} does not answer",
                    message.user()
                ))
            };
            let outcome = match hub.home(message.user()).await {
                // Redis is away. Only an answer that needs no change can be had, and that must not wait for it.
                Err(_) if !enters && !access.is_passed_on => {
                    return self.ask_everyone(hub, message, access).await;
                }
                Err(status) => return Err(status),
                Ok(Home::Nowhere) if !enters => return self.ask_controlling(message, access).await,
                Ok(Home::Here | Home::Nowhere) => apply(hub.clone(), message.clone(), access.clone()).await,
                Ok(Home::Elsewhere(_)) if access.is_passed_on => return Err(lost()),
                Ok(Home::Elsewhere(peer)) => peer.ask(&self.gate.pass_on(message.clone(), &access)?).await,
                Ok(Home::Orphaned) => Err(grpc::refer(lost(), 0)),
            };
            let is_in_flux =
                |status: &Status| status.code() == Code::Unavailable && grpc::referral(status).is_some();
            if began.elapsed() >= PATIENCE.0 || !outcome.as_ref().is_err_and(is_in_flux) {
                return outcome;
            }
            tokio::time::sleep(PATIENCE.1 + began.elapsed() / 10).await;
        }
    }

    /// Without the store, each other instance is asked. One that does not have the user is just as unavailable.
    async fn ask_everyone<M: Change>(&self, hub: &Hub, message: M, access: Access) -> Outcome<M> {
        for peer in hub.peers() {
            match peer.ask(&self.gate.pass_on(message.clone(), &access)?).await {
                Err(status) if status.code() == Code::Unavailable => {}
                outcome => return outcome,
            }
        }
        self.ask_controlling(message, access).await
    }

    /// For a change that goes to the Controlling Function, unless the user has a subscriber.
    async fn change_or_pass<M: Change>(&self, message: M, access: Access) -> Outcome<M> {
        match &self.hub {
            Some(hub) => self.at_home(hub, message, access, false).await,
            None => self.ask_controlling(message, access).await,
        }
    }

    pub(super) async fn join(
        &self,
        message: v1::JoinSessionRequest,
        access: Access,
    ) -> Result<v1::Negotiation, Status> {
        let message = v1::JoinSessionRequest { trunk: 0, ..message };
        // Alerts and the PoC Box are parts of the network (7.5.4, 7.5.5).
        let always = self.hub.as_ref().is_some_and(|hub| hub.options.always_in_path)
            && !message.crisis
            && !message.poc_box;
        let is_simultaneous = || {
            self.hub.is_some()
                && Layout::new(&message.offer).is_ok_and(|layout| layout.preference().is_some())
        };
        if always || message.via_participating || message.pre_established_id != 0 || is_simultaneous() {
            return self.change(message, access).await;
        }
        self.ask_controlling(message, access).await
    }

    pub(super) async fn update(
        &self,
        message: v1::UpdateParticipantRequest,
        access: Access,
    ) -> Result<v1::Negotiation, Status> {
        self.change_or_pass(v1::UpdateParticipantRequest { trunk: 0, ..message }, access).await
    }

    pub(super) async fn leave(
        &self,
        message: v1::LeaveSessionRequest,
        access: Access,
    ) -> Result<v1::LeaveSessionResponse, Status> {
        self.change_or_pass(message, access).await
    }
}
