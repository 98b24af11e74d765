//! Waiting to be called.

use std::collections::HashSet;
use std::time::Duration;

use talkburst_api::v1::{self, invitation_event::Kind};
use tonic::{Code, Streaming};

use crate::{Client, Error};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// News of one invitation.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Ring {
    /// To accept, join its session with [`session_id`](crate::JoinOptions::session_id) set. Or
    /// [`decline`](Client::decline) it.
    Invited(v1::Invitation),
    /// It stands no longer.
    Cancelled(v1::Invitation),
}

/// A user's invitations. A lost connection is remade.
#[derive(Debug)]
pub struct Invitations {
    client: Client,
    request: v1::WatchInvitationsRequest,
    events: Option<Streaming<v1::InvitationEvent>>,
    /// The sessions whose invitations the caller has been told of.
    standing: HashSet<u64>,
}

impl Client {
    /// Makes a user reachable. With `automatic`, callers are told that it will join at once.
    pub async fn invitations(&self, user: &str, automatic: bool) -> Result<Invitations, Error> {
        let request = v1::WatchInvitationsRequest { user: user.to_owned(), automatic, poc_box: false };
        let events = Some(self.watch_invitations(&request).await?);
        Ok(Invitations { client: self.clone(), request, events, standing: HashSet::new() })
    }

    /// Refuses an invitation. Returns whether one stood.
    pub async fn decline(&self, session: &str, user: &str) -> Result<bool, Error> {
        let request =
            v1::DeclineInvitationRequest { name: session.to_owned(), user: user.to_owned(), busy: false };
        Ok(self
            .call(request, |api, m| async move { api.sessions().decline_invitation(m).await })
            .await?
            .declined)
    }

    async fn watch_invitations(
        &self,
        request: &v1::WatchInvitationsRequest,
    ) -> Result<Streaming<v1::InvitationEvent>, Error> {
        self.call(request.clone(), |api, m| async move { api.sessions().watch_invitations(m).await }).await
    }
}

impl Invitations {
    /// The next news. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Ring, Error> {
        loop {
            let Some(events) = &mut self.events else {
                tokio::time::sleep(RETRY_INTERVAL).await;
                match self.client.watch_invitations(&self.request).await {
                    Err(error) if error.code() == Some(Code::InvalidArgument) => return Err(error),
                    events => self.events = events.ok(),
                }
                continue;
            };
            match events.message().await.ok().flatten().map(|event| event.kind) {
                Some(Some(Kind::Invitation(invitation))) if self.standing.insert(invitation.session_id) => {
                    return Ok(Ring::Invited(invitation));
                }
                Some(Some(Kind::Cancelled(invitation))) if self.standing.remove(&invitation.session_id) => {
                    return Ok(Ring::Cancelled(invitation));
                }
                Some(_) => {}
                None => {
                    // A server that restarts forgets its invitations, and may invite to the same session again.
                    self.standing.clear();
                    self.events = None;
                }
            }
        }
    }
}
