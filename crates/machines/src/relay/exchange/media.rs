//! The way of an RTP packet through the Participating Function. It allocates only while someone is joining.

use talkburst_wire::sdp::StreamId;
use talkburst_wire::{PayloadType, rtp};

use super::{Exchange, LineState, end, send_to};
use crate::participating::selection::Signal;
use crate::relay::ports::LegKey;
use crate::relay::{Counter, Socket, Wire};
use crate::{ParticipantId, Time};

#[derive(Clone, Copy)]
pub(super) enum Receivers {
    Bundle(u64),
    Line(ParticipantId),
}

impl Exchange {
    /// Only the Controlling Function knows who may talk, so a dormant session's media goes to it too.
    pub(super) fn media_to_server(
        &mut self,
        key: LegKey,
        datagram: &mut [u8],
        now: Time,
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        self.note_keep_alive(key.participant, now, wire);
        let rtp::Packet { header, payload } = rtp::Packet::parse(datagram).map_err(|_| Counter::Malformed)?;
        if payload.is_empty() {
            return Ok(());
        }
        let line = self.lines.get_mut(&key.participant).ok_or(Counter::Stranger)?;
        let stay = line.stay.as_mut().ok_or(Counter::Unpermitted)?;
        let server = self.uplinks.get(&stay.uplink).and_then(|uplink| end(&uplink.ends, key.stream));
        let server = server.ok_or(Counter::Unpermitted)?;
        // Such a client has not seen the Controlling Function's numbers.
        if line.pre_established {
            let codec = end(&line.ends, key.stream).and_then(|client| client.path.codec(header.payload_type));
            let number =
                codec.and_then(|codec| server.path.payload_type(codec)).ok_or(Counter::PayloadType)?;
            rtp::set_payload_type(datagram, number);
        }
        stay.streams[key.stream.index()].own = Some(header.ssrc);
        send_to(wire, server.claim.rtp, datagram, server.path.rtp);
        self.note(key.participant, key.stream, Signal::Sent, now);
        Ok(())
    }

    pub(super) fn media_to_clients(
        &mut self,
        key: LegKey,
        datagram: &mut [u8],
        now: Time,
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        let packet = rtp::Packet::parse(datagram).map_err(|_| Counter::Malformed)?;
        if packet.payload.is_empty() {
            return Ok(());
        }
        let uplink = self.uplinks.get(&key.participant).ok_or(Counter::Stranger)?;
        let codec =
            end(&uplink.ends, key.stream).and_then(|server| server.path.codec(packet.header.payload_type));
        let codec = codec.ok_or(Counter::PayloadType)?;
        if let Some(bundle) = uplink.bundle {
            self.early.keep_media(uplink.topic, (bundle, key.stream, codec), datagram, now);
        }
        if let Some(receivers) = uplink.bundle.map(Receivers::Bundle).or(uplink.line.map(Receivers::Line)) {
            self.deliver(receivers, (key.stream, codec), datagram, now, wire);
        }
        Ok(())
    }

    pub(super) fn deliver(
        &mut self,
        receivers: Receivers,
        (id, codec): (StreamId, u64),
        datagram: &mut [u8],
        now: Time,
        wire: &mut impl Wire,
    ) {
        let Ok(packet) = rtp::Packet::parse(datagram) else { return };
        let Self { lines, bundles, selections, targets, .. } = self;
        let (bundle, one) = match receivers {
            Receivers::Bundle(bundle) => (bundles.get(&bundle), None),
            Receivers::Line(line) => (None, Some(line)),
        };
        for line in bundle.into_iter().flatten().copied().chain(one) {
            let Some(LineState { user, ends, stay: Some(stay), .. }) = lines.get_mut(&line) else { continue };
            let Some(client) = end(ends, id).filter(|client| client.path.receives) else { continue };
            let stream = &mut stay.streams[id.index()];
            let wants = stream.accepted && stream.own != Some(packet.header.ssrc);
            let Some(number) = client.path.payload_type(codec).filter(|_| wants) else { continue };
            let is_selected = selections.get_mut(user).is_some_and(|selection| selection.admit(line, now));
            stream.tallies.count(&packet, is_selected && !stay.shed);
            if !is_selected || stay.shed {
                stream.interrupted |= !is_selected;
                wire.count(if is_selected { Counter::Congestion } else { Counter::Unselected });
                continue;
            }
            // The client may have dropped the talker of a session that it did not hear (7.5.2).
            if stream.interrupted {
                for (end, control) in ends.iter().filter_map(|end| Some((end, end.path.control?))) {
                    let taken = &stay.streams[end.path.stream.index()].taken;
                    taken.iter().for_each(|taken| send_to(wire, end.claim.control(), taken, control.address));
                }
                stay.streams.iter_mut().for_each(|stream| stream.interrupted = false);
            }
            stay.sent += 1;
            targets.push((client.claim.rtp.0, number.0, client.path.rtp));
        }

        // One system call serves those who share a port and a number.
        targets.sort_unstable_by_key(|target| (target.0, target.1));
        for group in targets.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            rtp::set_payload_type(datagram, PayloadType(group[0].1));
            wire.send(Socket(group[0].0), datagram, group.iter().map(|target| target.2));
        }
        self.forwarded += self.targets.len() as u64;
        self.targets.clear();
    }
}
