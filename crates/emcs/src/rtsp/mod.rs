//! Playing from an RTSP server (RFC 2326), which is often a camera.

pub(crate) mod describe;
mod link;
mod open;
pub(crate) mod parameters;
mod track;

use std::time::Duration;

use talkburst_wire::rtsp::{self, Message, Method, Response, StatusCode, headers};
use tokio::time::{Instant, timeout, timeout_at};
use tonic::Status;
use url::Url;

use crate::api::{Description, Refusal, Source};
use crate::feed::Feed;
use link::{Input, Link, header};
use track::Track;

/// How long a silence shows that the media has ended, where that is to be expected.
const FINAL_SILENCE: Duration = Duration::from_secs(1);
/// How near its stated end that is to be expected.
const NEAR_END: Duration = Duration::from_secs(2);
const TEARDOWN_TIME: Duration = Duration::from_millis(500);

pub(crate) struct Camera<'a> {
    link: Link<'a>,
    control: Url,
    duration: Option<Duration>,
    tracks: Vec<Track>,
    state: State,
    /// Where the media was, and when.
    position: (Duration, Instant),
    last_media: Instant,
    keep_alive: KeepAlive,
    /// What `ready` has read.
    input: Option<Input>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    New,
    Playing,
    Paused,
    /// The server cannot pause, so what it sends is dropped.
    Muted,
}

struct KeepAlive {
    /// Those not yet refused. The last is in use.
    methods: Vec<Method>,
    interval: Duration,
    due: Instant,
    /// Set while one is unanswered: whether it is the second try, after a challenge.
    pending: Option<bool>,
}

impl Camera<'_> {
    /// Ends the session, as far as the server still listens.
    pub(crate) async fn tear_down(&mut self) {
        if self.link.session.is_some() {
            drop(timeout(TEARDOWN_TIME, self.ask(Method::Teardown, &self.control.clone(), None, None)).await);
        }
    }

    /// Makes a request, once more if it is challenged. Media goes on meanwhile.
    async fn ask(
        &mut self,
        method: Method,
        url: &Url,
        extra: Option<(headers::HeaderName, String)>,
        mut feed: Option<&mut Feed>,
    ) -> Result<Response, Status> {
        let mut is_repeat = false;
        loop {
            let number = self.link.send(method.clone(), url, extra.clone()).await?.to_string();
            let limit = Instant::now() + self.link.dialer.options.emcs_timeout;
            let response = loop {
                let input = timeout_at(limit, self.link.next())
                    .await
                    .map_err(|_| self.link.dialer.stalled(&self.link.target.asked))?;
                let Some(response) = self.handle(input, feed.as_deref_mut()).await? else { continue };
                // Cameras get CSeq wrong, so one that does not match belongs to the oldest open request.
                if header(&response, headers::CSEQ) == Some(&number)
                    || !self.keep_alive_answered(&response)?
                {
                    break response;
                }
            };
            if std::mem::replace(&mut is_repeat, true) || !self.link.take_challenge(&response)? {
                return Ok(response);
            }
        }
    }

    /// Deals with anything but a response.
    async fn handle(&mut self, input: Input, feed: Option<&mut Feed>) -> Result<Option<Response>, Status> {
        let (channel, datagram) = match input {
            Input::Failed(error) => return Err(self.link.explain(&error)),
            Input::Message(Message::Response(response)) => return Ok(Some(response)),
            Input::Message(Message::Request(request)) => {
                let is_ping = matches!(request.method(), Method::Options | Method::GetParameter);
                let status = if is_ping { StatusCode::Ok } else { StatusCode::NotImplemented };
                return self.link.write(rtsp::response(&request, status)).await.map(|()| None);
            }
            Input::Message(Message::Data(data)) => (data.channel_id(), data.into_body()),
            Input::Packet(channel, datagram) => (channel, datagram),
        };
        let mut feed = feed.filter(|_| matches!(self.state, State::Playing | State::Paused));
        for (index, track) in self.tracks.iter_mut().enumerate() {
            let feed = feed.as_deref_mut().map(|feed| (feed, index));
            if channel == track.channels.1 {
                track.handle_rtcp(&datagram, feed).await;
            } else if channel == track.channels.0 && track.handle_rtp(&datagram, feed).await {
                self.last_media = Instant::now();
            }
        }
        Ok(None)
    }

    /// Returns whether one was unanswered. If it is refused, another method is tried at once.
    fn keep_alive_answered(&mut self, response: &Response) -> Result<bool, Status> {
        let Some(is_repeat) = self.keep_alive.pending.take() else { return Ok(false) };
        if !is_repeat && self.link.take_challenge(response)? {
            (self.keep_alive.due, self.keep_alive.pending) = (Instant::now(), Some(true));
        } else if !response.status().is_success() && self.keep_alive.methods.len() > 1 {
            self.keep_alive.methods.pop();
            self.keep_alive.due = Instant::now();
        }
        Ok(true)
    }

    fn expect_success(&self, response: &Response) -> Result<(), Status> {
        if response.status().is_success() {
            Ok(())
        } else {
            Err(self.link.target.refusal(response.status().into()))
        }
    }

    fn position(&self) -> Duration {
        let (position, since) = self.position;
        if self.state == State::Playing { position + since.elapsed() } else { position }
    }

    /// Whether silence now would be the end of the media, and no failure.
    fn is_ending(&self) -> bool {
        let (position, since) = self.position;
        let reached = position + self.last_media.saturating_duration_since(since);
        self.tracks.iter().any(|track| track.has_ended)
            || self.duration.is_some_and(|duration| reached + NEAR_END.min(duration / 4) >= duration)
    }

    fn silence_limit(&self) -> Option<Instant> {
        let allowed = if self.is_ending() { FINAL_SILENCE } else { self.link.dialer.options.emcs_timeout };
        (self.state == State::Playing).then(|| self.last_media + allowed)
    }

    /// Returns the response to PLAY, if it is no success.
    async fn resume(&mut self, from: Option<Duration>, feed: &mut Feed) -> Result<Option<Response>, Status> {
        let range = from.map(|from| (headers::RANGE, rtsp::write_range(Some(from), None)));
        // Over UDP the first packets may overtake the response.
        let (position, before) = (self.position(), std::mem::replace(&mut self.state, State::Paused));
        self.restart(feed);
        let response = self.ask(Method::Play, &self.control.clone(), range, Some(feed)).await?;
        if !response.status().is_success() {
            self.state = before;
            return Ok(Some(response));
        }
        let said =
            header(&response, headers::RANGE).and_then(rtsp::parse_range).filter(|_| self.duration.is_some());
        (self.state, self.last_media) = (State::Playing, Instant::now());
        self.position = (said.and_then(|range| range.0).or(from).unwrap_or(position), self.last_media);
        Ok(None)
    }

    fn restart(&mut self, feed: &mut Feed) {
        feed.restart();
        self.tracks.iter_mut().for_each(|track| (track.expected, track.has_ended) = (None, false));
    }
}

impl Source for Camera<'_> {
    fn description(&self) -> Description {
        let tracks = self
            .tracks
            .iter()
            .map(|Track { medium, .. }| (medium.kind, medium.codec.clone(), medium.fmtp.clone()));
        Description { tracks: tracks.collect(), duration: self.duration }
    }

    async fn play(
        &mut self,
        from: Option<Duration>,
        feed: &mut Feed,
    ) -> Result<Result<Duration, Refusal>, Status> {
        // Players ask for the start of what is live, too.
        let from = from.filter(|from| self.duration.is_some() || !from.is_zero());
        let was_playing = self.state == State::Playing;
        if from.is_some() {
            if self.duration.is_none() {
                return Ok(Err("live media has no other position".to_owned()));
            }
            // A second PLAY would wait for the first to finish (RFC 2326 section 10.5).
            self.pause(feed).await?;
        }
        match (self.state, from) {
            (State::Playing, _) => {}
            (State::Muted, None) => {
                (self.state, self.last_media, self.position.1) =
                    (State::Playing, Instant::now(), Instant::now());
                self.restart(feed);
            }
            (state, _) => {
                match self.resume(from.or((state == State::New).then_some(Duration::ZERO)), feed).await? {
                    Some(refusal) if from.is_some() => {
                        if was_playing {
                            drop(Box::pin(self.play(None, feed)).await?);
                        }
                        return Ok(Err(format!(
                            "the server cannot play from there (status {})",
                            u16::from(refusal.status())
                        )));
                    }
                    Some(refusal) => self.expect_success(&refusal)?,
                    None => {}
                }
            }
        }
        Ok(Ok(self.position()))
    }

    async fn pause(&mut self, feed: &mut Feed) -> Result<Duration, Status> {
        if self.state == State::Playing {
            // Some cameras do not even answer.
            let patience = self.link.dialer.options.emcs_timeout / 4;
            let response =
                timeout(patience, self.ask(Method::Pause, &self.control.clone(), None, Some(feed))).await;
            let has_paused =
                response.ok().transpose()?.is_some_and(|response| response.status().is_success());
            self.position = (self.position(), Instant::now());
            self.state = if has_paused { State::Paused } else { State::Muted };
        }
        Ok(self.position())
    }

    async fn ready(&mut self) {
        let limit = self.silence_limit().map_or(self.keep_alive.due, |limit| limit.min(self.keep_alive.due));
        self.input = timeout_at(limit, self.link.next()).await.ok();
    }

    async fn step(&mut self, feed: &mut Feed) -> Result<bool, Status> {
        match self.input.take() {
            Some(Input::Failed(_)) if self.is_ending() => return Ok(false),
            Some(input) => {
                // A server that has agreed to pause may send on all the same.
                let is_open = self.state != State::Paused || self.position.1.elapsed() < FINAL_SILENCE / 4;
                if let Some(response) = self.handle(input, is_open.then_some(feed)).await? {
                    self.keep_alive_answered(&response)?;
                }
            }
            None => {}
        }
        if self.silence_limit().is_some_and(|limit| limit <= Instant::now()) {
            return if self.is_ending() {
                Ok(false)
            } else {
                Err(self.link.dialer.stalled(&self.link.target.asked))
            };
        }
        if self.keep_alive.due <= Instant::now() {
            let method = self.keep_alive.methods.last().cloned().unwrap_or(Method::Options);
            self.link.send(method, &self.control, None).await?;
            self.keep_alive.due = Instant::now() + self.keep_alive.interval;
            self.keep_alive.pending.get_or_insert(false);
        }
        Ok(true)
    }
}
