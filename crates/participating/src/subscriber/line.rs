//! A client's ports in the relay, and the SDP on both sides of them.

use crate::hub::Exchange;
use serde::{Deserialize, Serialize};
use std::collections::btree_map::Entry;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;
use std::time::Duration;

use talkburst_api::v1;
use talkburst_machines::controlling::Refusal;
use talkburst_machines::participating::{Layout, Ports, Preference};
use talkburst_machines::relay::{self, BridgeCommand, Keys, Uplink};
use talkburst_machines::{ParticipantId, QoeProfile, Time};
use talkburst_wire::sdp::{Description, Media, Origin, StreamId};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status};

use super::pre_established::Standing;
use super::{Subscriber, gone};
use crate::splice::Route;

pub(super) struct Line {
    pub(super) id: ParticipantId,
    pub(super) layout: Layout,
    pub(super) ports: Ports,
    pub(super) answers: Versions,
    /// Where its latest offer came from, and what tells that offer from others.
    pub(super) source: (Option<IpAddr>, u32),
    /// The relay's, once it has said them. They are never stored.
    pub(super) keys: Option<Keys>,
    pub(super) preference: Preference,
    /// The offer's preference has yet to be tried.
    pub(super) is_new_offer: bool,
    /// Set for a Pre-established Session. Any other line ends with its stay.
    pub(super) standing: Option<Standing>,
    pub(super) stay: Option<Stay>,
}

/// A line's time in one session.
pub(super) struct Stay {
    /// Its uplink's id.
    pub(super) id: ParticipantId,
    pub(super) name: String,
    /// 0 for a stream that needs a new one.
    pub(super) ports: Ports,
    pub(super) offers: Versions,
    /// Whether it offers to moderate, where that overrules the client's offer.
    pub(super) moderator: Option<bool>,
    /// What the relay was last told.
    pub(super) uplink: Option<Uplink>,
    /// The answer that it was last linked by.
    pub(super) agreed: Option<(Description, Terms)>,
    /// The Controlling Function's answer may have changed since, or our offer must.
    pub(super) is_outdated: bool,
    /// A snapshot has come, so another means that events may have been missed.
    pub(super) is_watched: bool,
    pub(super) server: Server,
    routes: Vec<Route>,
}

/// The Controlling Function of a stay.
pub(super) enum Server {
    Own {
        /// The caller's request, by which a retry is known.
        request: Box<v1::JoinSessionRequest>,
        /// Names the stay. Its ids are 0 until the join has been answered.
        leave: v1::LeaveSessionRequest,
        watch: Option<AbortOnDropHandle<()>>,
    },
    Foreign {
        /// Set until its first answer.
        expires: Option<Time>,
    },
}

/// What an uplink takes from its session.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Terms {
    /// The Controlling Function's relay, if that is ours.
    pub(super) relay: String,
    pub(super) bundle: Option<u64>,
    pub(super) t14: Duration,
    pub(super) qoe: QoeProfile,
}

/// One side's series of descriptions. The version rises only with a change, so a retry gets the same text.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Versions {
    session: u64,
    pub(super) version: u32,
    /// Of the latest.
    digest: u64,
}

impl Default for Versions {
    fn default() -> Self {
        Self { session: rand::random(), version: 0, digest: 0 }
    }
}

impl Versions {
    pub(super) fn write(&mut self, description: &Description, address: IpAddr) -> String {
        let digest = digest(&description.write(Origin { session: self.session, version: 0, address }));
        self.version += u32::from(std::mem::replace(&mut self.digest, digest) != digest);
        description.write(Origin { session: self.session, version: self.version, address })
    }
}

fn digest(text: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(text)
}

pub(super) fn layout(offer: &str) -> Result<Layout, Status> {
    Layout::new(offer).map_err(invalid)
}

fn invalid(refusal: Refusal) -> Status {
    Status::invalid_argument(refusal.to_string())
}

impl Stay {
    pub(super) fn new(id: ParticipantId, name: &str, server: Server) -> Self {
        let (ports, offers) = Default::default();
        Self {
            id,
            name: name.to_owned(),
            ports,
            offers,
            moderator: None,
            uplink: None,
            agreed: None,
            is_outdated: false,
            is_watched: false,
            server,
            routes: Vec::new(),
        }
    }

    fn topic(&self) -> u64 {
        digest(&self.name)
    }

    pub(super) fn uplink_for(
        &self,
        (line, layout): (ParticipantId, &Layout),
        answer: &Description,
        terms: &Terms,
    ) -> Uplink {
        Uplink {
            id: self.id,
            line: Some(line),
            bundle: terms.bundle,
            topic: self.topic(),
            foreign: matches!(self.server, Server::Foreign { .. }),
            t14: terms.t14,
            qoe: terms.qoe,
            granted: false,
            paths: layout.server_paths(answer, &self.ports),
        }
    }

    fn expect(&self) -> BridgeCommand {
        BridgeCommand::Expect {
            id: self.id,
            ports: self.ports.values().copied().collect(),
            topic: self.topic(),
        }
    }
}

impl Line {
    pub(super) fn deadline(&self) -> Option<Time> {
        let bridge = match self.stay {
            Some(Stay { server: Server::Foreign { expires }, .. }) => expires,
            _ => None,
        };
        self.standing.as_ref().map(Standing::deadline).into_iter().chain(bridge).min()
    }

    pub(super) fn new(id: ParticipantId, layout: Layout, standing: Option<Standing>) -> Self {
        let (ports, answers, source, keys, preference, stay) = Default::default();
        Self { id, layout, ports, answers, source, keys, preference, is_new_offer: true, standing, stay }
    }

    /// The client's answer as things are now.
    pub(super) fn answer(&mut self, exchange: &Exchange) -> Result<String, Status> {
        let ip = exchange.link()?.advertised_ip;
        let keys = self
            .keys
            .as_ref()
            .ok_or_else(|| Status::unavailable("the Participating Function's relay has not answered yet"))?;
        let mut answer = match (&self.standing, &mut self.stay) {
            (None, Some(Stay { agreed: Some((theirs, _)), routes, .. })) => {
                let mut answer = self.layout.answer(theirs, ip, &self.ports, self.preference);
                exchange.hub.splices.relocate(&mut answer, routes, ip);
                answer
            }
            (None, _) => return Err(gone()),
            (Some(_), _) => self.layout.standing_answer(ip, &self.ports),
        };
        self.layout.accept_keys(&mut answer, keys);
        Ok(self.answers.write(&answer, ip))
    }

    fn command(
        &self,
        user: &str,
        layout: &Layout,
        (origin, version): (Option<IpAddr>, u32),
    ) -> BridgeCommand {
        let (pre_established, paths) = (self.standing.is_some(), layout.client_paths(&self.ports));
        BridgeCommand::SetLine(relay::Line {
            id: self.id,
            user: user.to_owned(),
            pre_established,
            paths,
            protections: layout.protections(origin, version),
        })
    }

    /// The batch that puts it into an empty exchange.
    pub(super) fn rebuild(&self, user: &str) -> Vec<BridgeCommand> {
        let stay = self.stay.iter().flat_map(|stay| {
            [
                stay.uplink.clone().map_or_else(|| stay.expect(), BridgeCommand::SetUplink),
                BridgeCommand::Prefer(self.id, self.preference),
            ]
        });
        [self.command(user, &self.layout, self.source)].into_iter().chain(stay).collect()
    }
}

impl Subscriber {
    pub(super) async fn add_line(
        &mut self,
        offer: &str,
        standing: Option<Standing>,
    ) -> Result<ParticipantId, Status> {
        let id = self.insert_line(Line::new(self.exchange.next_id(), layout(offer)?, standing));
        self.set_layout(id, offer).await.map(|()| id).inspect_err(|_| self.remove_line(id))
    }

    pub(super) fn insert_line(&mut self, line: Line) -> ParticipantId {
        let id = line.id;
        self.lines.insert(id, line);
        self.exchange.lines.lock().insert(id, self.events.clone());
        id
    }

    /// Gives a line the addresses of an offer. A failure changes nothing.
    pub(super) async fn set_layout(&mut self, id: ParticipantId, offer: &str) -> Result<(), Status> {
        let (layout, source) = (layout(offer)?, (self.origin, digest(offer) as u32));
        let line = self.lines.get_mut(&id).ok_or_else(gone)?;
        let layout =
            if line.standing.is_some() { layout.without_connections().map_err(invalid)? } else { layout };
        let reply = self.exchange.ask(vec![line.command(&self.user, &layout, source)]).await?;
        line.ports = layout.stream_ids().into_iter().zip(reply.ports).collect();
        (line.source, line.keys) = (source, Some(reply.keys));
        line.is_new_offer |= line.layout != layout;
        line.layout = layout;
        Ok(())
    }

    /// The offer for a line's Controlling Function, with those of its streams that are `wanted`. The relay then keeps
    /// what that function sends ahead of its answer.
    pub(super) async fn offer(&mut self, id: ParticipantId, wanted: &[StreamId]) -> Result<String, Status> {
        let Some(Line { layout, standing, stay: Some(stay), .. }) = self.lines.get_mut(&id) else {
            return Err(gone());
        };
        let link = self.exchange.link()?;
        let ip =
            if matches!(stay.server, Server::Foreign { .. }) { link.advertised_ip } else { link.media_ip };
        stay.ports.retain(|stream, &mut port| wanted.contains(stream) && port != 0);
        for &stream in wanted {
            if let Entry::Vacant(port) = stay.ports.entry(stream) {
                port.insert(self.exchange.next_port()?);
            }
        }
        self.exchange.ask(vec![stay.expect()]).await?;
        let offer = layout.onward(ip, &stay.ports, |parameters| {
            parameters.moderator = stay.moderator.unwrap_or(parameters.moderator);
            // Such a client sees no answer to this offer, and its keep-alives show that it is there.
            if standing.is_some() {
                (parameters.granted, parameters.preload, parameters.still_alive) = (false, None, false);
            }
        });
        Ok(stay.offers.write(&offer, ip))
    }

    /// Joins a line to its Controlling Function, and returns the client's answer. A Connect that waits goes first.
    pub(super) async fn link(
        &mut self,
        id: ParticipantId,
        answer: &Description,
        terms: Terms,
    ) -> Result<String, Status> {
        let line = self.lines.get_mut(&id).ok_or_else(gone)?;
        let stay = line.stay.as_mut().ok_or_else(gone)?;
        let grants = |media: &Media| matches!(media, Media::Floor(floor) if floor.parameters.granted);
        let granted = stay.agreed.is_none() && answer.0.iter().any(grants);
        let uplink = Uplink { granted, ..stay.uplink_for((id, &line.layout), answer, &terms) };
        let asked = line.layout.preference().unwrap_or_default();
        let prefers = line.is_new_offer || stay.agreed.is_none();
        let mut commands: Vec<_> =
            line.standing.iter_mut().flat_map(|standing| standing.take_sends(id)).collect();
        commands.push(BridgeCommand::SetUplink(uplink.clone()));
        commands.extend(prefers.then_some(BridgeCommand::Prefer(id, asked)));
        let is_locked_out = match self.exchange.ask(commands).await {
            Err(status) if status.code() == Code::FailedPrecondition => true,
            done => done.map(|_| false)?,
        };
        (stay.uplink, line.is_new_offer) = (Some(Uplink { granted: false, ..uplink }), false);
        stay.agreed = Some((answer.clone(), terms));
        if prefers {
            line.preference = Preference { locked: asked.locked && !is_locked_out, ..asked };
        }

        let (agreed, text) = (line.preference, line.answer(&self.exchange)?);
        for other in self.lines.values_mut().filter(|other| other.id != id) {
            other.preference.primary &= !agreed.primary;
            other.preference.locked &= !agreed.locked;
        }
        Ok(text)
    }
}
