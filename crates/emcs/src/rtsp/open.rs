//! From a URL to a session with an RTSP server: OPTIONS, DESCRIBE and SETUP.

use std::time::Duration;

use talkburst_wire::rtsp::{Method, Response, headers};
use tokio::time::Instant;
use tonic::Status;
use url::Url;

use super::describe::{Medium, Presentation};
use super::link::{Link, header};
use super::parameters::{self, DEFAULT_TIMEOUT};
use super::track::Track;
use super::{Camera, KeepAlive, State};
use crate::credentials::{Target, bare};
use crate::dial::{Dialer, MAX_REDIRECTS, failure};

impl<'a> Camera<'a> {
    /// Each redirect is dialled afresh, and so checked against the allow-list.
    pub(crate) async fn open(dialer: &'a Dialer, url: &Url) -> Result<Self, Status> {
        let mut target = Target::new(url);
        for _ in 0..=MAX_REDIRECTS {
            let mut camera = Self::new(Link::connect(dialer, target).await?);
            let description = camera.describe().await?;
            if description.status().is_redirection() {
                target = camera.link.target.redirected(header(&description, headers::LOCATION))?;
            } else if let Err(status) = camera.set_up(&description).await {
                camera.tear_down().await;
                return Err(status);
            } else {
                return Ok(camera);
            }
        }
        Err(failure(url, format_args!("it redirects more than {MAX_REDIRECTS} times")))
    }

    fn new(link: Link<'a>) -> Self {
        let (now, interval) = (Instant::now(), DEFAULT_TIMEOUT / 2);
        Self {
            control: link.target.url.clone(),
            link,
            duration: None,
            tracks: Vec::new(),
            state: State::New,
            position: (Duration::ZERO, now),
            last_media: now,
            keep_alive: KeepAlive {
                methods: vec![Method::Options],
                interval,
                due: now + interval,
                pending: None,
            },
            input: None,
        }
    }

    async fn describe(&mut self) -> Result<Response, Status> {
        let url = self.control.clone();
        let options = self.ask(Method::Options, &url, None, None).await?;
        if options.status().is_redirection() {
            return Ok(options);
        }
        // Not every server counts OPTIONS as a sign of life, so that comes last.
        let public = header(&options, headers::PUBLIC).unwrap_or_default();
        let offered = [Method::SetParameter, Method::GetParameter]
            .into_iter()
            .filter(|method| public.contains(<&str>::from(method)));
        self.keep_alive.methods.extend(offered);
        self.ask(Method::Describe, &url, Some((headers::ACCEPT, "application/sdp".to_owned())), None).await
    }

    async fn set_up(&mut self, description: &Response) -> Result<(), Status> {
        self.expect_success(description)?;
        let named =
            header(description, headers::CONTENT_BASE).or(header(description, headers::CONTENT_LOCATION));
        let base =
            named.and_then(|base| self.control.join(base).ok()).map_or_else(|| self.control.clone(), bare);
        let Presentation { control, duration, media } =
            Presentation::parse(&String::from_utf8_lossy(description.body()), &base);
        (self.control, self.duration) = (control, duration);
        if media.is_empty() {
            return Err(failure(&self.link.target.asked, "it holds neither sound nor video over RTP"));
        }
        let mut over_udp = self.link.dialer.options.emcs_udp;
        for (medium, channel) in media.into_iter().zip([0, 2]) {
            let mut response = self.ask_for(&medium, channel, over_udp).await?;
            if !response.status().is_success() && self.tracks.is_empty() {
                over_udp = !over_udp;
                response = self.ask_for(&medium, channel, over_udp).await?;
            }
            self.expect_success(&response)?;
            let (id, timeout) = header(&response, headers::SESSION).map(parameters::session).unzip();
            self.link.session = id.map(str::to_owned).or(self.link.session.take());
            self.keep_alive.interval = timeout.unwrap_or(DEFAULT_TIMEOUT) / 2;
            self.keep_alive.due = Instant::now() + self.keep_alive.interval;
            // The server has the last word on the channels.
            let chosen =
                header(&response, headers::TRANSPORT).filter(|_| !over_udp).and_then(parameters::channels);
            self.tracks.push(Track::new(medium, chosen.unwrap_or((channel, channel + 1))));
        }
        Ok(())
    }

    async fn ask_for(&mut self, medium: &Medium, channel: u8, over_udp: bool) -> Result<Response, Status> {
        let transport = if over_udp {
            let port = self.link.listen(channel).await.map_err(|error| self.link.explain(&error))?;
            format!("RTP/AVP;unicast;client_port={port}-{}", port + 1)
        } else {
            format!("RTP/AVP/TCP;unicast;interleaved={channel}-{}", channel + 1)
        };
        self.ask(Method::Setup, &medium.control, Some((headers::TRANSPORT, transport)), None).await
    }
}
