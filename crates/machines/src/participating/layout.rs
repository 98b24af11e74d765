//! A client's offer, and the SDP that puts the Participating Function's relay between it and a Controlling Function
//! (5.2.1). Only addresses change, so each side negotiates with the other as if they met.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rustc_hash::FxBuildHasher;
use talkburst_wire::sdp::{
    BoundStream, Description, Floor, FloorParameters, Media, Security, Stream, StreamId,
};
use talkburst_wire::{Codec, PayloadType};

use crate::controlling::Refusal;
use crate::relay::{Control, Keys, Path, Protection};

/// The relay's RTP port for each stream, on one side.
pub type Ports = BTreeMap<StreamId, u16>;

/// A session's place among a user's Simultaneous PoC Sessions (7.5.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Preference {
    /// It interrupts the others.
    pub primary: bool,
    /// No other is heard.
    pub locked: bool,
}

/// A client's offer. Each floor line shares the RTCP port of the first stream that it controls (5.4).
#[derive(Clone, Debug, PartialEq)]
pub struct Layout(Description);

impl Layout {
    /// Reads an offer.
    pub fn new(offer: &str) -> Result<Self, Refusal> {
        let offer: Description = offer.parse()?;
        if offer.streams().is_empty() { Err(Refusal::NoMedia) } else { Ok(Self(offer)) }
    }

    /// Each stream, with a floor only if its port serves that floor.
    fn streams(&self) -> Vec<BoundStream<'_>> {
        let mut streams = self.0.streams();
        streams.iter_mut().filter(|bound| !bound.is_first_on_floor).for_each(|bound| bound.floor = None);
        streams
    }

    /// The offer less its MSRP and RTSP lines, which a Pre-established Session does not take.
    pub fn without_connections(mut self) -> Result<Self, Refusal> {
        let is_udp = |media: &Media| !matches!(media, Media::Stream(stream) if stream.connection.is_some());
        self.0 = self.0.answer(self.0.0.iter().cloned().enumerate().filter(|line| is_udp(&line.1)).collect());
        if self.0.streams().is_empty() { Err(Refusal::NoMedia) } else { Ok(self) }
    }

    /// The streams that need ports.
    pub fn stream_ids(&self) -> Vec<StreamId> {
        self.0.streams().iter().filter(|bound| bound.udp().is_some()).map(|bound| bound.id).collect()
    }

    /// The parameters of the first floor.
    pub fn parameters(&self) -> Option<FloorParameters> {
        self.streams().iter().find_map(|bound| Some(bound.floor?.1.parameters))
    }

    /// What it asks for, if it uses Simultaneous PoC Sessions.
    pub fn preference(&self) -> Option<Preference> {
        let asked = self.parameters().filter(|asked| asked.primary.is_some() || asked.locked.is_some())?;
        Some(Preference { primary: asked.primary == Some(true), locked: asked.locked == Some(true) })
    }

    /// The client's number for a codec, if it has offered it.
    pub fn payload_type(&self, stream: StreamId, codec: &Codec) -> Option<PayloadType> {
        let streams = self.0.streams();
        let bound = streams.iter().find(|bound| bound.id == stream)?;
        Some(bound.stream.format_of(codec).ok()?.payload_type)
    }

    /// The client's side, on these ports where it has any.
    pub fn client_paths(&self, ports: &Ports) -> Vec<Path> {
        let to_client = |bound: &BoundStream<'_>| {
            let ((rtp, rtcp), receives) = (bound.udp()?, bound.id.is_continuous() && bound.stream.receives());
            Some(Path {
                rtp,
                rtcp,
                receives,
                ..path(bound.id, ports, Some(bound.stream), bound.floor.map(|floor| floor.1))
            })
        };
        self.streams().iter().filter_map(to_client).collect()
    }

    /// What the client's side needs. `origin` and `version` are those of this offer.
    pub fn protections(&self, origin: Option<IpAddr>, version: u32) -> Vec<Protection> {
        self.0.streams().iter().filter_map(|bound| Protection::of(bound, origin, version)).collect()
    }

    /// Puts the relay's keys into an answer for the client.
    pub fn accept_keys(&self, answer: &mut Description, keys: &Keys) {
        answer.accept_keys(&self.0, keys);
    }

    /// The offer itself.
    pub fn offer(&self) -> &Description {
        &self.0
    }

    /// The offer to the Controlling Function. What concerns only this function is left out, and `adjust` has the
    /// last word on each floor.
    pub fn onward(&self, ip: IpAddr, ports: &Ports, adjust: impl Fn(&mut FloorParameters)) -> Description {
        let mut offer = self.relocated(&self.0, ip, ports, |parameters| {
            (parameters.primary, parameters.locked, parameters.fast_setup) = (None, None, false);
            adjust(parameters);
        });
        for bound in self.0.streams() {
            if let Media::Stream(stream) = &mut offer.0[bound.line] {
                stream.security.is_secured_beyond = bound.is_encrypted();
            }
        }
        offer
    }

    /// The Controlling Function's side, by its answer.
    pub fn server_paths(&self, answer: &Description, ports: &Ports) -> Vec<Path> {
        let to_server = |bound: &BoundStream<'_>| {
            let (stream, floor) = accepted(answer, bound);
            let stream = stream.filter(|_| bound.id.is_continuous());
            let mut path = path(bound.id, ports, stream, floor);
            // The codec of a stream may change without a new offer, and the client's numbers cover that.
            path.incoming = formats(bound.stream);
            (stream.is_some() || floor.is_some()).then_some(path)
        };
        self.streams().iter().filter_map(to_server).collect()
    }

    /// The Controlling Function's answer, as the client gets it.
    pub fn answer(&self, theirs: &Description, ip: IpAddr, ports: &Ports, agreed: Preference) -> Description {
        let asks = self.preference().is_some();
        self.relocated(theirs, ip, ports, |parameters| {
            (parameters.primary, parameters.locked) =
                (asks.then_some(agreed.primary), asks.then_some(agreed.locked));
            parameters.fast_setup = false;
        })
    }

    /// The answer that makes a Pre-established Session: everything is accepted, and Connect says what a call uses.
    pub fn standing_answer(&self, ip: IpAddr, ports: &Ports) -> Description {
        let mut lines = self.0.clone();
        for media in &mut lines.0 {
            if let Media::Stream(stream) = media {
                *stream = stream.answer(stream.address, stream.rtcp, stream.codecs().cloned().collect());
            }
        }
        self.relocated(&lines, ip, ports, |parameters| {
            (parameters.granted, parameters.preload) = (false, None)
        })
    }

    /// Connect's Media-Streams field, unless every line is in use (6.5.1.2.9).
    pub fn media_streams(&self, is_used: impl Fn(StreamId) -> bool) -> Option<Vec<bool>> {
        let mut used = vec![false; self.0.0.len()];
        for bound in self.0.streams().iter().filter(|bound| is_used(bound.id)) {
            used[bound.line] = true;
            bound.floor.into_iter().for_each(|floor| used[floor.0] = true);
        }
        used.contains(&false).then_some(used)
    }

    /// The lines of `source` that match the offer's, at the relay's addresses unless they are over TCP. Any
    /// other is refused.
    fn relocated(
        &self,
        source: &Description,
        ip: IpAddr,
        ports: &Ports,
        adjust: impl Fn(&mut FloorParameters),
    ) -> Description {
        let mut lines = Vec::new();
        for bound in self.streams() {
            let (mut stream, floor) = accepted(source, &bound);
            if let Some(connected) = stream.take_if(|_| !bound.id.is_continuous()) {
                lines.push((bound.line, Media::Stream(connected.clone())));
            }
            let Some(&port) = ports.get(&bound.id) else { continue };
            let [rtp, control] = [port, port.saturating_add(1)].map(|port| SocketAddr::new(ip, port));
            if let Some(mut stream) = stream.cloned() {
                // A hold by address would be lost with the address.
                stream.direction.receives = stream.receives();
                (stream.address, stream.rtcp) = (rtp, control);
                lines.push((bound.line, Media::Stream(stream)));
            }
            if let Some(((line, _), mut floor)) = bound.floor.zip(floor.cloned()) {
                floor.address = control;
                adjust(&mut floor.parameters);
                lines.push((line, Media::Floor(floor)));
            }
        }
        // Keys are for one leg.
        let mut relocated = self.0.answer(lines);
        relocated.secure(|_| Security::default());
        relocated
    }
}

/// What `source` has in the places of an offered stream and of the floor that it serves.
fn accepted<'a>(source: &'a Description, bound: &BoundStream<'_>) -> (Option<&'a Stream>, Option<&'a Floor>) {
    let stream = if let Some(Media::Stream(stream)) = source.0.get(bound.line) { Some(stream) } else { None };
    let floor = bound.floor.and_then(|floor| source.0.get(floor.0));
    (stream, if let Some(Media::Floor(floor)) = floor { Some(floor) } else { None })
}

fn path(id: StreamId, ports: &Ports, stream: Option<&Stream>, floor: Option<&Floor>) -> Path {
    let nowhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
    Path {
        stream: id,
        port: ports.get(&id).copied().unwrap_or(0),
        rtp: stream.map_or(nowhere, |stream| stream.address),
        rtcp: stream.map_or(nowhere, |stream| stream.rtcp),
        receives: stream.is_some(),
        control: floor.map(|floor| Control { address: floor.address, dialect: floor.parameters.dialect() }),
        outgoing: stream.map(formats).unwrap_or_default(),
        incoming: stream.map(formats).unwrap_or_default(),
    }
}

fn formats(stream: &Stream) -> Vec<(PayloadType, u64)> {
    let key = |codec: &Codec| FxBuildHasher.hash_one(codec.to_string());
    stream.formats.iter().map(|format| (format.payload_type, key(&format.codec))).collect()
}
