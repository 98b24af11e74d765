//! The way of floor messages through the Participating Function: unchanged, but for privacy (8.3) and for TBCP
//! behind a Pre-established Session (6.3.6.3.1, 6.3.6.3.12).

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_wire::mbcp::{self, Message, Sender, Taken, moderation};
use talkburst_wire::{rtcp, rtp};

use super::{Exchange, end, send_to};
use crate::participating::address::ANONYMOUS;
use crate::participating::selection::Signal;
use crate::relay::ports::LegKey;
use crate::relay::{Counter, Report, Wire};
use crate::{FloorId, ParticipantId, Time};

/// How often the owner hears that a Pre-established Session's client is there.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(5);
/// A datagram may hold several messages (6.5), but no peer has use for many.
const MAX_MESSAGES: usize = 8;

/// Whether a datagram holds floor messages. An error if it holds no RTCP.
fn has_floor_messages(datagram: &[u8]) -> Result<bool, Counter> {
    let mut packets = rtcp::packets(datagram).flatten().peekable();
    packets.peek().ok_or(Counter::Malformed)?;
    Ok(packets.any(|packet| matches!(packet, rtcp::Packet::App(app) if [mbcp::NAME, moderation::NAME].contains(&app.name))))
}

/// Whether a message is between the client and this function.
fn is_local(message: &Message) -> bool {
    let own =
        [Message::Connect(Box::default()), Message::Disconnect { reason: None }].map(|own| own.subtype());
    match message {
        Message::Setup(_) | Message::Connect(_) | Message::Disconnect { .. } => true,
        Message::Acknowledgement(ack) => own.contains(&ack.subtype),
        _ => false,
    }
}

/// 8.3. A nick name gives a user away as an address does, so it is made from the anonymous identity.
fn anonymise(taken: &mut Taken) {
    taken.address = match taken.anonymous_identity.as_deref() {
        None | Some("") => ANONYMOUS.to_owned(),
        Some(identity) if identity.contains(':') => identity.to_owned(),
        Some(identity) => format!("sip:{identity}"),
    };
    let user = taken.address.split([':', '@']).nth(1).unwrap_or_default();
    taken.nick_name = Some(format!("Anonymous{}", user.strip_prefix("anonymous").unwrap_or_default()));
}

impl Exchange {
    /// Any datagram is a keep-alive (6.3.6.2.6).
    pub(super) fn note_keep_alive(&mut self, id: ParticipantId, now: Time, wire: &mut impl Wire) {
        if let Some(line) = self.lines.get_mut(&id).filter(|line| line.pre_established)
            && line.keep_alive_reported.is_none_or(|reported| now.since(reported) >= KEEP_ALIVE_INTERVAL)
        {
            line.keep_alive_reported = Some(now);
            self.report(id, Vec::new(), wire);
        }
    }

    fn report(&self, participant: ParticipantId, datagram: Vec<u8>, wire: &mut impl Wire) {
        self.owner.report(
            wire,
            Report::Control { participant, floor: FloorId::SPEECH, datagram, congested: false },
        );
    }

    pub(super) fn control_to_server(
        &mut self,
        key: LegKey,
        from: SocketAddr,
        datagram: &[u8],
        now: Time,
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        self.note_keep_alive(key.participant, now, wire);
        let is_empty_rtp = || rtp::Packet::parse(datagram).is_ok_and(|packet| packet.payload.is_empty());
        match has_floor_messages(datagram) {
            Ok(true) => {}
            Ok(false) => return self.report_to_server(key, datagram, wire),
            Err(counter) => return if is_empty_rtp() { Ok(()) } else { Err(counter) },
        }
        let line = self.lines.get(&key.participant).ok_or(Counter::Stranger)?;
        let client = end(&line.ends, key.stream).and_then(|client| client.path.control);
        let client = client.filter(|client| client.address == from).ok_or(Counter::Stranger)?;
        let uplink = line.stay.as_ref().and_then(|stay| self.uplinks.get(&stay.uplink));
        let server = uplink.and_then(|uplink| end(&uplink.ends, key.stream));
        let server = server.and_then(|server| Some((server.claim.control(), server.path.control?)));
        // An on-demand client has seen the answer, and speaks the dialect that it names.
        let dialect =
            server.filter(|_| !line.pre_established).map_or(client.dialect, |server| server.1.dialect);

        let messages = mbcp::decode(datagram, Sender::Client, dialect).flatten().take(MAX_MESSAGES);
        let (local, onward): (Vec<_>, Vec<_>) = messages.partition(|(_, message)| is_local(message));
        for (ssrc, message) in local.iter().filter(|_| line.pre_established) {
            self.report(key.participant, message.encode(*ssrc, dialect), wire);
        }
        let Some((socket, server)) = server else { return Ok(()) };
        if local.is_empty() && (server.dialect == dialect || onward.is_empty()) {
            send_to(wire, socket, datagram, server.address);
        } else {
            let encoded = onward.iter().map(|(ssrc, message)| message.encode(*ssrc, server.dialect));
            encoded.for_each(|datagram| send_to(wire, socket, &datagram, server.address));
        }
        if onward.iter().any(|(_, message)| matches!(message, Message::Release { .. })) {
            self.note(key.participant, key.stream, Signal::Released, now);
        }
        Ok(())
    }

    /// A dormant session's messages pass too (7.5.2).
    pub(super) fn control_to_client(
        &mut self,
        key: LegKey,
        from: SocketAddr,
        datagram: &[u8],
        now: Time,
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        if !has_floor_messages(datagram)? {
            return self.report_to_client(key, datagram, wire);
        }
        let uplink = self.uplinks.get_mut(&key.participant).ok_or(Counter::Stranger)?;
        let server = end(&uplink.ends, key.stream).and_then(|server| server.path.control);
        let server = server.filter(|server| server.address == from).ok_or(Counter::Stranger)?;
        let Some((id, line)) = uplink.line.and_then(|id| Some((id, self.lines.get_mut(&id)?))) else {
            return Ok(());
        };
        let client = end(&line.ends, key.stream)
            .and_then(|client| Some((client.claim.control(), client.path.control?)));
        let (Some((socket, client)), Some(stay)) = (client, &mut line.stay) else { return Ok(()) };
        let dialect = if line.pre_established { client.dialect } else { server.dialect };

        let mut messages = Vec::new();
        // A report beside the messages may hold a private talker's CNAME.
        let mut rewrite = uplink.foreign
            && rtcp::packets(datagram).any(|packet| !matches!(packet, Ok(rtcp::Packet::App(_))));
        for (index, message) in mbcp::decode(datagram, Sender::Server, server.dialect).enumerate() {
            match message {
                Ok(message) if index < MAX_MESSAGES && !is_local(&message.1) => {
                    rewrite |= dialect != server.dialect;
                    messages.push(message);
                }
                // A message of a later release passes. One that is damaged may be a private talker's Taken.
                Err(mbcp::Error::UnknownSubtype(_)) => {}
                _ => rewrite = true,
            }
        }
        for (ssrc, message) in &mut messages {
            let (signal, taken) = match message {
                Message::Granted(_) => (Signal::Granted, None),
                Message::Idle { .. } => (Signal::Idle, None),
                Message::Taken(taken) => {
                    if taken.privacy {
                        anonymise(taken);
                        rewrite = true;
                    }
                    // Another talker has the same source as this client once had.
                    stay.streams
                        .iter_mut()
                        .for_each(|stream| _ = stream.own.take_if(|own| Some(*own) == taken.ssrc));
                    uplink.talker = Some(taken.address.clone());
                    (Signal::Taken, Some(message.encode(*ssrc, dialect)))
                }
                _ => continue,
            };
            let stream = &mut stay.streams[key.stream.index()];
            (stream.taken, stream.interrupted) = (taken, false);
            self.selections
                .get_mut(&line.user)
                .into_iter()
                .for_each(|selection| selection.note(id, key.stream, signal, now));
        }
        if rewrite {
            messages.iter().for_each(|(ssrc, message)| {
                send_to(wire, socket, &message.encode(*ssrc, dialect), client.address)
            });
        } else {
            send_to(wire, socket, datagram, client.address);
        }
        Ok(())
    }
}
