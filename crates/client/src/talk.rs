//! One whole burst: ask, wait, send in real time, release.

use std::time::Duration;

use tokio::time::Instant;

use crate::{Clip, Error, Event, FloorRequest, Notification, Participant, Payload, StreamId};

/// How a burst is going.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Progress {
    /// What [`Participant::next_event`] would have returned meanwhile.
    Event(Event),
    /// The clip has been sent up to here.
    Sent(Duration),
}

impl Participant {
    /// Waits for the floor, sends the clip in real time, and gives the floor back.
    ///
    /// It fails with [`Error::Denied`] or [`Error::Revoked`] if the server says so. If it is cancelled, call
    /// [`release`](Self::release) or [`leave`](Self::leave).
    pub async fn talk(
        &mut self,
        clip: &Clip,
        request: &FloorRequest,
        mut progress: impl FnMut(Progress),
    ) -> Result<(), Error> {
        let codec = self
            .codec(StreamId::SPEECH)
            .ok_or_else(|| Error::Negotiation("there is no speech".to_owned()))?;
        // Encoding a long clip takes a while, and must not eat into T1.
        let (owned, codec) = (clip.clone(), codec.clone());
        let payloads = tokio::task::spawn_blocking(move || owned.encode(&codec)).await;
        let payloads =
            payloads.map_err(|error| Error::Negotiation(format!("encoding has failed: {error}")))??;

        self.take_floor(request, &mut progress).await?;
        let outcome = self.play(&payloads, &mut progress).await;
        if outcome.is_ok() {
            progress(Progress::Sent(clip.duration()));
        }
        self.release();
        while self.next_notification(&mut progress).await? != Notification::Released {}
        outcome
    }

    async fn take_floor(
        &mut self,
        request: &FloorRequest,
        progress: &mut impl FnMut(Progress),
    ) -> Result<(), Error> {
        self.request(request)?;
        loop {
            match self.next_notification(progress).await? {
                Notification::Granted { .. } => return Ok(()),
                Notification::Denied { reason, .. } => return Err(Error::Denied(reason)),
                Notification::TimedOut => return Err(Error::NoAnswer),
                // The request was dropped unanswered. While it is still being withdrawn, asking fails as busy.
                Notification::Passed | Notification::Released => drop(self.request(request)),
                _ => {}
            }
        }
    }

    async fn play(&mut self, payloads: &[Payload], progress: &mut impl FnMut(Progress)) -> Result<(), Error> {
        let start = Instant::now();
        for payload in payloads {
            while let Ok(news) =
                tokio::time::timeout_at(start + payload.offset, self.next_notification(progress)).await
            {
                if let Notification::Revoked { reason, .. } = news? {
                    return Err(Error::Revoked { reason, sent: payload.offset });
                }
            }
            self.send(payload);
            progress(Progress::Sent(payload.offset));
        }
        Ok(())
    }

    async fn next_notification(
        &mut self,
        progress: &mut impl FnMut(Progress),
    ) -> Result<Notification, Error> {
        loop {
            let event = self.next_event().await?;
            let news = if let Event::Floor(news) = &event { Some(news.clone()) } else { None };
            progress(Progress::Event(event));
            if let Some(news) = news {
                return Ok(news);
            }
        }
    }
}
