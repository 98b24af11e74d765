//! What is stored of a subscriber, so that another instance can carry on. This is a format: rename nothing.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use talkburst_api::v1;
use talkburst_machines::participating::{Layout, Ports, Preference, Saved};
use talkburst_machines::{ParticipantId, Time};
use talkburst_wire::Ssrc;
use talkburst_wire::sdp::{Description, Origin};
use tokio::sync::mpsc;

use super::line::{Line, Server, Stay, Terms, Versions};
use super::pre_established::Standing;
use super::{Event, Subscriber, watch};
use crate::hub::Exchange;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) user: String,
    confined: bool,
    relay: String,
    lines: Vec<LineRecord>,
    partings: Vec<Encoded<v1::LeaveSessionRequest>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct LineRecord {
    id: u32,
    offer: String,
    source: (Option<IpAddr>, u32),
    ports: BTreeMap<String, u16>,
    answers: Versions,
    primary: bool,
    locked: bool,
    standing: Option<StandingRecord>,
    stay: Option<StayRecord>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct StandingRecord {
    id: u64,
    ssrc: u32,
    request: Encoded<v1::CreatePreEstablishedRequest>,
    state: Saved,
    offered: Option<Encoded<v1::Invitation>>,
    ringing: Option<(Encoded<v1::Negotiation>, Encoded<v1::Invitation>)>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct StayRecord {
    id: u32,
    name: String,
    ports: BTreeMap<String, u16>,
    offers: Versions,
    moderator: Option<bool>,
    agreed: Option<(String, Terms)>,
    /// False from a move until the Controlling Function has answered the new offer.
    linked: bool,
    server: ServerRecord,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum ServerRecord {
    Own { request: Encoded<Box<v1::JoinSessionRequest>>, leave: Encoded<v1::LeaveSessionRequest> },
    Foreign { expires: Option<Time> },
}

/// A message of the public API in base64, since later releases keep reading its encoding.
#[derive(Clone, PartialEq)]
struct Encoded<M>(M);

impl<M: prost::Message> Serialize for Encoded<M> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(self.0.encode_to_vec()))
    }
}

impl<'de, M: prost::Message + Default> Deserialize<'de> for Encoded<M> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let octets = STANDARD.decode(String::deserialize(deserializer)?).map_err(serde::de::Error::custom)?;
        M::decode(&octets[..]).map(Self).map_err(serde::de::Error::custom)
    }
}

fn write_sdp(description: &Description) -> String {
    description.write(Origin { session: 0, version: 0, address: Ipv4Addr::UNSPECIFIED.into() })
}

fn write_ports(ports: &Ports) -> BTreeMap<String, u16> {
    ports.iter().map(|(stream, &port)| (stream.to_string(), port)).collect()
}

fn read_ports(ports: BTreeMap<String, u16>) -> Option<Ports> {
    ports.into_iter().map(|(stream, port)| Some((stream.parse().ok()?, port))).collect()
}

impl Record {
    /// Those of its lines and uplinks.
    pub(crate) fn ids(&self) -> impl Iterator<Item = u32> {
        self.lines.iter().flat_map(|line| line.stay.iter().map(|stay| stay.id).chain([line.id]))
    }
}

impl From<&Line> for LineRecord {
    fn from(line: &Line) -> Self {
        let standing = line.standing.as_ref().map(|standing| StandingRecord {
            id: standing.id,
            ssrc: standing.ssrc.0,
            request: Encoded(standing.request.clone()),
            state: standing.machine.save(),
            offered: standing.offered.clone().map(Encoded),
            ringing: standing.ringing.clone().map(|(joined, call)| (Encoded(joined), Encoded(call))),
        });
        let stay = line.stay.as_ref().map(|stay| StayRecord {
            id: stay.id.0,
            name: stay.name.clone(),
            ports: write_ports(&stay.ports),
            offers: stay.offers,
            moderator: stay.moderator,
            agreed: stay.agreed.as_ref().map(|(answer, terms)| (write_sdp(answer), terms.clone())),
            linked: stay.uplink.is_some(),
            server: match &stay.server {
                Server::Own { request, leave, .. } => {
                    ServerRecord::Own { request: Encoded(request.clone()), leave: Encoded(leave.clone()) }
                }
                Server::Foreign { expires } => ServerRecord::Foreign { expires: *expires },
            },
        });
        let (offer, ports, Preference { primary, locked }) =
            (write_sdp(line.layout.offer()), write_ports(&line.ports), line.preference);
        Self {
            id: line.id.0,
            offer,
            source: line.source,
            ports,
            answers: line.answers,
            primary,
            locked,
            standing,
            stay,
        }
    }
}

impl Subscriber {
    /// Stores what has changed.
    pub(crate) async fn store(&self) {
        let record = || Record {
            user: self.user.clone(),
            confined: self.is_confined,
            relay: self.relay.clone(),
            lines: self.lines.values().map(Into::into).collect(),
            partings: self.partings.iter().map(|parting| Encoded(parting.0.clone())).collect(),
        };
        self.exchange.store_user(self.place, || (!self.is_empty()).then(record)).await;
    }

    pub(crate) fn restore(
        exchange: Arc<Exchange>,
        place: u32,
        record: Record,
        events: mpsc::Sender<Event>,
    ) -> Self {
        let mut subscriber = Self::new(exchange, place, &record.user, events);
        (subscriber.is_confined, subscriber.relay) = (record.confined, record.relay);
        subscriber.partings = record.partings.into_iter().map(|leave| (leave.0, None)).collect();
        for line in record.lines {
            match subscriber.restore_line(line) {
                Some(line) => _ = subscriber.insert_line(line),
                None => tracing::error!(
                    "a stored line of {} cannot be read; its client must set it up again",
                    record.user
                ),
            }
        }
        subscriber
    }

    fn restore_line(&self, record: LineRecord) -> Option<Line> {
        let mut line = Line::new(ParticipantId(record.id), Layout::new(&record.offer).ok()?, None);
        (line.source, line.ports, line.answers) = (record.source, read_ports(record.ports)?, record.answers);
        (line.preference, line.is_new_offer) =
            (Preference { primary: record.primary, locked: record.locked }, false);
        if let Some(StandingRecord { id, ssrc, request, state, offered, ringing }) = record.standing {
            let standing =
                line.standing.insert(Standing::new(id, request.0, Ssrc(ssrc), line.layout.parameters()?));
            standing.machine.restore(state, Time::now());
            standing.offered = offered.map(|invitation| invitation.0);
            standing.ringing = ringing.map(|(joined, call)| (joined.0, call.0));
        }
        let Some(record) = record.stay else { return Some(line) };
        let id = ParticipantId(record.id);
        let server = match record.server {
            ServerRecord::Own { request, leave } => {
                let watch =
                    watch::follow(self.exchange.hub.controlling.clone(), &leave.0, id, self.events.clone());
                Server::Own { request: request.0, leave: leave.0, watch: Some(watch) }
            }
            ServerRecord::Foreign { expires } => Server::Foreign { expires },
        };
        let stay = line.stay.insert(Stay::new(id, &record.name, server));
        (stay.ports, stay.offers, stay.moderator, stay.is_watched) =
            (read_ports(record.ports)?, record.offers, record.moderator, true);
        if let Some((answer, terms)) = record.agreed {
            let answer = answer.parse().ok()?;
            stay.uplink = record.linked.then(|| stay.uplink_for((line.id, &line.layout), &answer, &terms));
            stay.agreed = Some((answer, terms));
        }
        Some(line)
    }
}
