//! Waiting for what is to be recorded.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use talkburst_api::v1::{self, invitation_event::Kind};
use talkburst_client::{Client, Clip};
use talkburst_service::{Process, Readiness, grpc};
use tokio::runtime::Handle;
use tonic::Status;

use crate::shelf::Shelf;

const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// The most sessions at once. Each takes a socket, and a file for each stream that is on the air.
const MAX_STAYS: usize = 4096;

pub(crate) struct Answerer {
    pub(crate) client: Client,
    pub(crate) shelf: Arc<Shelf>,
    pub(crate) greetings: Vec<Clip>,
    pub(crate) process: Process,
    writers: Handle,
    /// Each by its session's id, and the address that the box has there.
    stays: Mutex<HashSet<(u64, String)>>,
}

impl Answerer {
    pub(crate) fn new(
        client: Client,
        shelf: Arc<Shelf>,
        greetings: Vec<Clip>,
        writers: Handle,
        process: &Process,
    ) -> Self {
        Self { client, shelf, greetings, process: process.clone(), writers, stays: Mutex::default() }
    }

    /// As `user`'s UE PoC Box, or else as the NW PoC Box. A lost connection is remade.
    pub(crate) async fn answer_calls(self: Arc<Self>, user: Option<String>, readiness: Readiness) {
        let request = v1::WatchInvitationsRequest {
            poc_box: user.is_none(),
            user: user.unwrap_or_default(),
            automatic: true,
        };
        let mut told = false;
        loop {
            let watched: Result<(), Status> = async {
                let mut events =
                    self.client.sessions().watch_invitations(request.clone()).await?.into_inner();
                while let Some(event) = events.message().await? {
                    match event.kind {
                        Some(Kind::Ready(_)) => _ = readiness.set(true),
                        Some(Kind::Invitation(invitation)) => self.answer(invitation, &request.user),
                        _ => {}
                    }
                }
                Ok(())
            }
            .await;
            if readiness.set(false) | !std::mem::replace(&mut told, true) {
                tracing::warn!(
                    "the PoC Box is waiting for the API: {}",
                    watched.err().as_ref().map_or("it has closed the stream".to_owned(), grpc::cause)
                );
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }

    fn answer(self: &Arc<Self>, invitation: v1::Invitation, own: &str) {
        let user = invitation.poc_box.as_ref().map_or(own, |poc_box| &poc_box.user).to_owned();
        let delay =
            invitation.poc_box.as_ref().and_then(|poc_box| poc_box.delay).map(talkburst_api::from_duration);
        let (answerer, stop) = (self.clone(), self.process.stopping());
        let stay = self.writers.spawn(async move {
            if let Some(delay) = delay.filter(|delay| !delay.is_zero()) {
                stop.run_until_cancelled(tokio::time::sleep(delay)).await;
            }
            let key = (invitation.session_id, user.clone());
            let outcome = {
                let mut stays = answerer.stays.lock();
                (stays.len() < MAX_STAYS).then(|| stays.insert(key.clone()))
            };
            let outcome = match outcome {
                None => Err(anyhow::anyhow!("the PoC Box is in {MAX_STAYS} sessions already")),
                Some(false) => return,
                Some(true) => answerer.stay(&invitation, &user).await,
            };
            answerer.stays.lock().remove(&key);
            outcome.unwrap_or_else(|error| answerer.shelf.note_failure(&invitation.name, &error));
        });
        // A stop waits for its files to be closed.
        self.process.spawn(async { Ok(stay.await?) });
    }
}
