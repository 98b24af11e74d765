//! RTP toward the relay. Whatever the source does on a pause or a seek, listeners get one source with one clock.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use talkburst_api::internal::order;
use talkburst_wire::rtcp::{self, SenderInfo};
use talkburst_wire::{PayloadType, SequenceNumber, Ssrc, rtp};
use tokio::net::UdpSocket;

/// Small enough for any path that IPv6 can take, with headers.
pub(crate) const MAX_PAYLOAD: usize = 1200;
/// A key frame is sent this many packets at a time, so that it does not overrun a socket's buffer.
const BURST: (u32, Duration) = (32, Duration::from_millis(1));

pub(crate) struct Feed {
    socket: UdpSocket,
    relay: IpAddr,
    ssrc: Ssrc,
    payload_type: PayloadType,
    started: Instant,
    tracks: Vec<Track>,
}

struct Track {
    port: u16,
    clock_rate: u32,
    next_sequence: SequenceNumber,
    first_timestamp: u32,
    /// What is added to the source's timestamps, from the first packet of a run on.
    shift: Option<u32>,
    packets: u32,
    octets: u32,
}

impl Feed {
    /// A socket at the address with a route to the relay.
    pub(crate) async fn bind(relay: IpAddr) -> io::Result<Self> {
        let any: IpAddr =
            if relay.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        // Connecting a UDP socket only looks up the route.
        let probe = UdpSocket::bind((any, 0)).await?;
        probe.connect((relay, 9)).await?;
        let socket = UdpSocket::bind((probe.local_addr()?.ip(), 0)).await?;
        Ok(Self {
            socket,
            relay,
            ssrc: Ssrc(0),
            payload_type: PayloadType(0),
            started: Instant::now(),
            tracks: Vec::new(),
        })
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub(crate) fn aim(&mut self, order: &order::Feed, clock_rates: &[u32]) {
        (self.ssrc, self.payload_type) = (Ssrc(order.ssrc), PayloadType(order.payload_type as u8));
        let track = |(&port, &clock_rate): (&u32, &u32)| Track {
            port: port as u16,
            clock_rate,
            next_sequence: SequenceNumber(rand::random()),
            first_timestamp: rand::random(),
            shift: None,
            packets: 0,
            octets: 0,
        };
        self.tracks = order.ports.iter().zip(clock_rates).map(track).collect();
    }

    /// The source's timestamps are about to jump or to have stood still.
    pub(crate) fn restart(&mut self) {
        self.tracks.iter_mut().for_each(|track| track.shift = None);
    }

    /// Lets listeners see that the source's packets were lost.
    pub(crate) fn skip(&mut self, track: usize, lost: u16) {
        self.tracks
            .get_mut(track)
            .into_iter()
            .for_each(|track| track.next_sequence.0 = track.next_sequence.0.wrapping_add(lost));
    }

    pub(crate) async fn send(&mut self, track: usize, (timestamp, marker): (u32, bool), payload: &[u8]) {
        let Some(track) = self.tracks.get_mut(track) else { return };
        let now = (self.started.elapsed().as_micros() * u128::from(track.clock_rate) / 1_000_000) as u32;
        let shift =
            *track.shift.get_or_insert(track.first_timestamp.wrapping_add(now).wrapping_sub(timestamp));
        let header = rtp::Header {
            marker,
            payload_type: self.payload_type,
            sequence: track.next_sequence,
            timestamp: timestamp.wrapping_add(shift),
            ssrc: self.ssrc,
        };
        track.next_sequence = track.next_sequence.next();
        (track.packets, track.octets) =
            (track.packets.wrapping_add(1), track.octets.wrapping_add(payload.len() as u32));
        // With the relay away it is lost, like any talker's.
        drop(self.socket.send_to(&rtp::Packet { header, payload }.encode(), (self.relay, track.port)).await);
        if track.packets.is_multiple_of(BURST.0) {
            tokio::time::sleep(BURST.1).await;
        }
    }

    /// Passes on a sender report, by which listeners keep sound and picture together.
    pub(crate) async fn report(&self, track: usize, source: SenderInfo) {
        if let Some(&Track { port, shift: Some(shift), packets, octets, .. }) = self.tracks.get(track) {
            let info = SenderInfo {
                rtp_timestamp: source.rtp_timestamp.wrapping_add(shift),
                packets,
                octets,
                ..source
            };
            let report = rtcp::write_report(self.ssrc, Some(info), &[], "emcs");
            drop(self.socket.send_to(&report, (self.relay, port.saturating_add(1))).await);
        }
    }
}
