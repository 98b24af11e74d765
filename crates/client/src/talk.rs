//! One whole burst: ask, wait, send in real time, release.

use std::time::Duration;

use talkburst_machines::Timer;
use talkburst_machines::client::State;
use tokio::time::Instant;

use crate::v1::session_event::released::Reason;
use crate::{Clip, Departure, Error, Event, FloorRequest, Notification, Participant, Payload, StreamId};

/// What a request adds to a clip's length, so that its last packet beats T2.
const MARGIN: Duration = Duration::from_secs(1);

/// How a burst is going.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Progress {
    /// What [`Participant::next_event`] would have returned meanwhile.
    Event(Event),
    /// The clip has been sent up to here.
    Sent(Duration),
}

/// A burst under way.
struct Burst<'a, P> {
    participant: &'a mut Participant,
    floors: Vec<StreamId>,
    request: FloorRequest,
    progress: P,
}

impl Participant {
    /// Waits for the floors of the clip's streams, sends it in real time, and gives them back. For a clip longer
    /// than T2, the request asks for the time that it needs.
    ///
    /// It fails with [`Error::Denied`] or [`Error::Revoked`] if the server says so. If it is cancelled, call
    /// [`release_all`](Self::release_all) or [`leave`](Self::leave).
    pub async fn talk(
        &mut self,
        clip: &Clip,
        request: &FloorRequest,
        progress: impl FnMut(Progress),
    ) -> Result<(), Error> {
        let refused = |stream| {
            Error::Negotiation(format!(
                "the session does not take this {stream} stream: it has another codec"
            ))
        };
        let answers =
            clip.streams().map(|stream| self.endpoint.stream(stream).cloned().ok_or_else(|| refused(stream)));
        let (answers, owned) = (answers.collect::<Result<Vec<_>, _>>()?, clip.clone());
        let payloads = tokio::task::spawn_blocking(move || owned.encode_for(&answers[0])).await;
        let payloads =
            payloads.map_err(|error| Error::Negotiation(format!("encoding has failed: {error}")))??;

        let mut request = request.clone();
        let needed =
            Some(clip.duration() + MARGIN).filter(|&needed| needed > self.settings.timers.get(Timer::T2));
        request.duration = request.duration.or(needed);
        let mut floors: Vec<StreamId> =
            clip.streams().filter_map(|stream| self.endpoint.floor_of(stream)).collect();
        floors.dedup();
        let mut burst = Burst { participant: self, floors, request, progress };
        let outcome = burst.play(&payloads).await;
        if outcome.is_ok() {
            (burst.progress)(Progress::Sent(clip.duration()));
        }
        match (burst.release().await, outcome) {
            (
                Err(
                    error @ Error::Departed(Departure::Released(
                        Reason::Busy | Reason::Declined | Reason::Unanswered,
                    )),
                ),
                _,
            ) => Err(error),
            // The last listener may hang up, and so end the call, as soon as it has heard everything.
            (Err(Error::Departed(_)), Ok(())) if !self.is_ringing() && self.rang_for.is_zero() => Ok(()),
            (released, outcome) => outcome.and(released),
        }
    }
}

impl<P: FnMut(Progress)> Burst<'_, P> {
    fn states(&self) -> impl Iterator<Item = (StreamId, State)> {
        self.floors.iter().filter_map(|&floor| Some((floor, self.participant.endpoint.floor(floor)?.state())))
    }

    async fn play(&mut self, payloads: &[Payload]) -> Result<(), Error> {
        let (mut next, mut start) = (0, None);
        while let Some(payload) = payloads.get(next) {
            // What has happened already comes first: it may be the answer to a request that the join made.
            let mut news = self.news_before(Some(Instant::now())).await?;
            if news.is_none() {
                let unasked: Vec<_> = self.states().filter(|floor| floor.1 == State::NoPermission).collect();
                unasked
                    .into_iter()
                    .try_for_each(|(floor, _)| self.participant.request(floor, &self.request))?;
                let may_send = self.floors.iter().all(|&floor| self.participant.endpoint.may_send(floor));
                start = may_send.then(|| start.unwrap_or_else(|| Instant::now() - payload.offset));
                news = self.news_before(start.map(|start| start + payload.offset)).await?;
            }
            match news {
                None => {
                    self.participant.send(payload);
                    (self.progress)(Progress::Sent(payload.offset));
                    next += 1;
                }
                Some(Notification::Denied { reason, phrase }) => {
                    return Err(Error::Denied { reason, phrase });
                }
                Some(Notification::Revoked { reason, .. }) => {
                    return Err(Error::Revoked { reason, sent: payload.offset });
                }
                Some(Notification::TimedOut) => return Err(Error::NoAnswer),
                // In Local Granted Mode, what was sent so far was not heard.
                Some(Notification::Queued { .. } | Notification::Passed) => (next, start) = (0, None),
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Leaving would cut off what the server still buffers, so this waits until the floor has moved on.
    async fn release(&mut self) -> Result<(), Error> {
        self.floors.iter().for_each(|&floor| self.participant.release(floor));
        while self.states().any(|floor| floor.1 != State::NoPermission) {
            self.news_before(None).await?;
        }
        let lag = self.participant.rang_for;
        let limit =
            Instant::now() + if lag.is_zero() && !self.participant.unconfirmed { lag } else { lag + MARGIN };
        while !matches!(
            self.news_before(Some(limit)).await?,
            None | Some(Notification::Idle | Notification::Taken(_))
        ) {}
        (self.participant.rang_for, self.participant.unconfirmed) = (Duration::ZERO, false);
        Ok(())
    }

    /// The next news of one of the burst's floors, unless `limit` comes first.
    async fn news_before(&mut self, limit: Option<Instant>) -> Result<Option<Notification>, Error> {
        loop {
            let due = async {
                match limit {
                    Some(limit) if limit <= Instant::now() => {}
                    Some(limit) => tokio::time::sleep_until(limit).await,
                    None => std::future::pending().await,
                }
            };
            let event = tokio::select! {
                biased;
                event = self.participant.next_event() => event?,
                () = due => return Ok(None),
            };
            let news = match &event {
                Event::Floor(floor, news) if self.floors.contains(floor) => Some(news.clone()),
                _ => None,
            };
            (self.progress)(Progress::Event(event));
            if news.is_some() {
                return Ok(news);
            }
        }
    }
}
