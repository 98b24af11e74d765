//! A browser's WebRTC connection: one stream each way, whose payloads pass as they are.

mod mixer;
mod port;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytes::{Bytes, BytesMut};
use rtc::media_stream::MediaStreamTrack;
use rtc::peer_connection::configuration::media_engine::MediaEngine;
use rtc::peer_connection::configuration::setting_engine::SettingEngineBuilder;
use rtc::peer_connection::message::RTCMessage;
use rtc::peer_connection::sdp::RTCSessionDescription;
use rtc::peer_connection::transport::{CandidateConfig, CandidateHostConfig, RTCIceCandidate};
use rtc::peer_connection::{RTCPeerConnection, RTCPeerConnectionBuilder};
use rtc::rtp_transceiver::RTCRtpSenderId;
use rtc::rtp_transceiver::rtp_sender::{
    RTCRtpCodec, RTCRtpCodecParameters, RTCRtpCodingParameters, RTCRtpEncodingParameters, RtpCodecKind,
};
use rtc::sansio::Protocol;
use rtc::shared::{TaggedBytesMut, TransportContext, TransportProtocol};
use serde_json::json;
use talkburst_client::{Codec, Media};

pub(crate) use port::Port;

use crate::protocol::Page;
use mixer::Mixer;

const MAX_OFFER: usize = 32 << 10;

/// A codec that every browser has (RFC 7874).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Opus,
    Pcmu,
    Pcma,
}

const FORMATS: [(Format, &str); 3] = [(Format::Opus, "opus"), (Format::Pcmu, "PCMU"), (Format::Pcma, "PCMA")];

impl Format {
    pub(crate) fn codecs() -> Vec<Codec> {
        FORMATS.iter().filter_map(|format| format.1.to_lowercase().parse().ok()).collect()
    }

    pub(crate) fn of(codec: &Codec) -> Option<Self> {
        FORMATS
            .iter()
            .find(|format| {
                format.1.eq_ignore_ascii_case(codec.name()) && format.0.clock_rate() == codec.clock_rate()
            })
            .map(|format| format.0)
    }

    pub(crate) fn clock_rate(self) -> u32 {
        if self == Self::Opus { 48_000 } else { 8000 }
    }

    pub(crate) fn mime_type(self) -> String {
        format!("audio/{}", FORMATS[self as usize].1)
    }

    fn codec(self) -> RTCRtpCodec {
        RTCRtpCodec {
            mime_type: self.mime_type(),
            clock_rate: self.clock_rate(),
            channels: if self == Self::Opus { 2 } else { 0 },
            ..Default::default()
        }
    }
}

/// A packet from a group.
pub(crate) struct Heard {
    pub(crate) group: Arc<str>,
    pub(crate) media: Media,
}

/// A packet from the browser's microphone.
#[derive(Clone)]
pub(crate) struct Speech {
    pub(crate) format: Format,
    pub(crate) timestamp: u32,
    pub(crate) payload: Bytes,
}

pub(crate) struct Voice {
    port: Port,
    /// The port as the browser reaches it.
    address: SocketAddr,
    page: Page,
    mixer: Mixer,
    link: Option<Link>,
}

struct Link {
    connection: Box<RTCPeerConnection>,
    inlet: port::Inlet,
    sender: RTCRtpSenderId,
    ssrc: u32,
    /// The browser's payload type for each format that it has offered.
    numbers: Vec<(Format, u8)>,
}

impl Voice {
    pub(crate) fn new(port: Port, address: SocketAddr, page: Page) -> Self {
        Self { port, address, page, mixer: Mixer::default(), link: None }
    }

    /// Answers an offer, as an ICE-lite agent.
    pub(crate) fn connect(&mut self, offer: &str) -> anyhow::Result<String> {
        ensure!(offer.len() <= MAX_OFFER, "the offer is longer than {MAX_OFFER} octets");
        let number = |name: &str| {
            offer.lines().find_map(|line| {
                line.strip_prefix("a=rtpmap:")?.split_once(&format!(" {name}/"))?.0.parse().ok()
            })
        };
        let numbers: Vec<(Format, u8)> =
            FORMATS.iter().filter_map(|&(format, name)| Some((format, number(name)?))).collect();
        let (first, mut engine) =
            (numbers.first().context("the browser offers neither Opus nor G.711")?.0, MediaEngine::default());
        for &(format, payload_type) in &numbers {
            engine.register_codec(
                RTCRtpCodecParameters { rtp_codec: format.codec(), payload_type },
                RtpCodecKind::Audio,
            )?;
        }
        let ([name, password], ssrc, now) =
            ([(); 2].map(|()| format!("{:032x}", rand::random::<u128>())), rand::random(), Instant::now());
        let settings = SettingEngineBuilder::new()
            .with_lite(true)
            .with_multicast_dns_mode(rtc::ice::mdns::MulticastDnsMode::Disabled)
            .with_ice_credentials(name.clone(), password);
        let mut connection = Box::new(
            RTCPeerConnectionBuilder::new()
                .with_setting_engine(settings.build())
                .with_media_engine(engine)
                .build(now)?,
        );
        let encoding = RTCRtpEncodingParameters {
            rtp_coding_parameters: RTCRtpCodingParameters { ssrc: Some(ssrc), ..Default::default() },
            codec: first.codec(),
            ..Default::default()
        };
        let sender = connection.add_track(MediaStreamTrack::new(
            "talkburst".into(),
            "groups".into(),
            "groups".into(),
            RtpCodecKind::Audio,
            vec![encoding],
        ))?;
        // Without candidates, it sends only to where the browser's own checks come from.
        let offer: String =
            offer.split_inclusive('\n').filter(|line| !line.starts_with("a=candidate")).collect();
        connection.set_remote_description(now, RTCSessionDescription::offer(offer)?)?;
        let base_config = CandidateConfig {
            network: "udp".to_owned(),
            address: self.address.ip().to_string(),
            port: self.address.port(),
            component: 1,
            ..Default::default()
        };
        connection.add_local_candidate(
            RTCIceCandidate::from(
                &CandidateHostConfig { base_config, ..Default::default() }.new_candidate_host()?,
            )
            .to_json()?,
        )?;
        let answer = connection.create_answer(None)?;
        connection.set_local_description(now, answer)?;
        let answer = connection.local_description().context("there is no answer")?.sdp.clone();
        self.link = Some(Link { connection, inlet: self.port.open(name), sender, ssrc, numbers });
        Ok(answer)
    }

    pub(crate) fn prefer(&mut self, primary: Option<String>, locked: Option<String>) {
        (self.mixer.primary, self.mixer.locked) = (primary, locked);
    }

    pub(crate) fn play(&mut self, Heard { group, media }: Heard) {
        let (Some(link), Some(format)) = (&mut self.link, Format::of(&media.codec)) else { return };
        let Some(&(_, payload_type)) = link.numbers.iter().find(|number| number.0 == format) else { return };
        let Some(place) = self.mixer.admit(&group, &media.header, format.clock_rate(), Instant::now()) else {
            return;
        };
        if place.is_first {
            self.page.tell(json!({ "type": "hearing", "group": *group }));
        }
        let header = rtc::rtp::Header {
            version: 2,
            marker: place.is_first,
            payload_type,
            sequence_number: place.sequence,
            timestamp: place.timestamp,
            ssrc: link.ssrc,
            ..Default::default()
        };
        // It fails while the connection is not up yet.
        drop(link.connection.rtp_sender(link.sender).map(|mut sender| {
            sender.write_rtp(Instant::now(), rtc::rtp::Packet { header, payload: media.payload.into() })
        }));
    }

    /// Keeps the connection going until the browser says something. It is safe to cancel.
    pub(crate) async fn next(&mut self) -> Speech {
        let Some(Link { connection, inlet, numbers, .. }) = &mut self.link else {
            return std::future::pending().await;
        };
        loop {
            std::iter::from_fn(|| connection.poll_write())
                .for_each(|datagram| self.port.send(&datagram.message, datagram.transport.peer_addr));
            // The page sees the connection's state by itself, and makes another if it fails.
            while connection.poll_event().is_some() {}
            while let Some(read) = connection.poll_read() {
                if let RTCMessage::RtpPacket(_, packet) = read.message
                    && let Some(&(format, _)) =
                        numbers.iter().find(|number| number.1 == packet.header.payload_type)
                {
                    return Speech { format, timestamp: packet.header.timestamp, payload: packet.payload };
                }
            }
            if connection.poll_timeout().is_some_and(|due| due <= Instant::now()) {
                drop(connection.handle_timeout(Instant::now()));
            }
            let due = connection
                .poll_timeout()
                .unwrap_or_else(|| Instant::now() + Duration::from_secs(1))
                .max(Instant::now() + Duration::from_millis(1));
            let handled = match tokio::time::timeout_at(due.into(), inlet.datagrams.recv()).await {
                Ok(Some((peer_addr, datagram))) => {
                    let transport = TransportContext {
                        local_addr: self.address,
                        peer_addr,
                        ecn: None,
                        transport_protocol: TransportProtocol::UDP,
                    };
                    connection.handle_read(TaggedBytesMut {
                        now: Instant::now(),
                        transport,
                        message: BytesMut::from(&datagram[..]),
                    })
                }
                Ok(None) => return std::future::pending().await,
                Err(_) => Ok(()),
            };
            handled.unwrap_or_else(|error| tracing::debug!("a browser's voice connection: {error}"));
        }
    }
}
