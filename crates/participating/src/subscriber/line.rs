//! A client's ports in the relay, and the SDP on both sides of them.

use std::collections::btree_map::Entry;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;
use std::time::Duration;

use talkburst_api::v1;
use talkburst_machines::controlling::Refusal;
use talkburst_machines::participating::{Layout, Ports, Preference};
use talkburst_machines::relay::{self, BridgeCommand, Uplink};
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
    pub(super) ports: Ports,
    pub(super) offers: Versions,
    /// Whether it offers to moderate, where that overrules the client's offer.
    pub(super) moderator: Option<bool>,
    /// What the relay was last told.
    pub(super) uplink: Option<Uplink>,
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
pub(super) struct Terms {
    pub(super) bundle: Option<u64>,
    pub(super) t14: Duration,
    pub(super) qoe: QoeProfile,
}

/// One side's series of descriptions. The version rises only with a change, so a retry gets the same text.
#[derive(Clone)]
pub(super) struct Versions {
    session: u64,
    latest: Option<(Description, u32)>,
}

impl Default for Versions {
    fn default() -> Self {
        Self { session: rand::random(), latest: None }
    }
}

impl Versions {
    pub(super) fn write(&mut self, description: Description, address: IpAddr) -> String {
        let version =
            self.latest.as_ref().map_or(1, |(old, version)| version + u32::from(*old != description));
        let text = description.write(Origin { session: self.session, version, address });
        self.latest = Some((description, version));
        text
    }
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
            server,
            routes: Vec::new(),
        }
    }

    fn topic(&self) -> u64 {
        BuildHasherDefault::<DefaultHasher>::new().hash_one(&self.name)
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

    fn command(&self, user: &str, layout: &Layout) -> BridgeCommand {
        let (pre_established, paths) = (self.standing.is_some(), layout.client_paths(&self.ports));
        BridgeCommand::SetLine(relay::Line { id: self.id, user: user.to_owned(), pre_established, paths })
    }

    /// The batch that puts it into an empty exchange.
    pub(super) fn rebuild(&self, user: &str) -> Vec<BridgeCommand> {
        let stay = self.stay.iter().flat_map(|stay| {
            [
                stay.uplink.clone().map_or_else(|| stay.expect(), BridgeCommand::SetUplink),
                BridgeCommand::Prefer(self.id, self.preference),
            ]
        });
        [self.command(user, &self.layout)].into_iter().chain(stay).collect()
    }
}

impl Subscriber {
    pub(super) async fn add_line(
        &mut self,
        layout: Layout,
        standing: Option<Standing>,
    ) -> Result<ParticipantId, Status> {
        let (id, (ports, answers, preference)) = (self.hub.next_id(), Default::default());
        let line = Line {
            id,
            layout: layout.clone(),
            ports,
            answers,
            preference,
            is_new_offer: true,
            standing,
            stay: None,
        };
        self.lines.insert(id, line);
        self.set_layout(id, layout).await.map(|()| id).inspect_err(|_| self.remove_line(id))
    }

    /// Gives a line the addresses of an offer. A failure changes nothing.
    pub(super) async fn set_layout(&mut self, id: ParticipantId, layout: Layout) -> Result<(), Status> {
        let line = self.lines.get_mut(&id).ok_or_else(gone)?;
        let layout =
            if line.standing.is_some() { layout.without_connections().map_err(invalid)? } else { layout };
        let chosen = self.hub.ask(vec![line.command(&self.user, &layout)]).await?.ports;
        line.ports = layout.stream_ids().into_iter().zip(chosen).collect();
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
        let ip = self.hub.link.media_ip()?;
        stay.ports.retain(|stream, _| wanted.contains(stream));
        for &stream in wanted {
            if let Entry::Vacant(port) = stay.ports.entry(stream) {
                port.insert(self.hub.next_port()?);
            }
        }
        self.hub.ask(vec![stay.expect()]).await?;
        let offer = layout.onward(ip, &stay.ports, |parameters| {
            parameters.moderator = stay.moderator.unwrap_or(parameters.moderator);
            // Such a client sees no answer to this offer, and its keep-alives show that it is there.
            if standing.is_some() {
                (parameters.granted, parameters.preload, parameters.still_alive) = (false, None, false);
            }
        });
        Ok(stay.offers.write(offer, ip))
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
        let uplink = Uplink {
            id: stay.id,
            line: Some(id),
            bundle: terms.bundle,
            topic: stay.topic(),
            foreign: matches!(stay.server, Server::Foreign { .. }),
            t14: terms.t14,
            qoe: terms.qoe,
            granted: stay.uplink.is_none() && answer.0.iter().any(grants),
            paths: line.layout.server_paths(answer, &stay.ports),
        };
        let asked = line.layout.preference().unwrap_or_default();
        let prefers = line.is_new_offer || stay.uplink.is_none();
        let mut commands: Vec<_> =
            line.standing.iter_mut().flat_map(|standing| standing.take_sends(id)).collect();
        commands.push(BridgeCommand::SetUplink(uplink.clone()));
        commands.extend(prefers.then_some(BridgeCommand::Prefer(id, asked)));
        let is_locked_out = match self.hub.ask(commands).await {
            Err(status) if status.code() == Code::FailedPrecondition => true,
            done => done.map(|_| false)?,
        };
        (stay.uplink, line.is_new_offer) = (Some(Uplink { granted: false, ..uplink }), false);
        if prefers {
            line.preference = Preference { locked: asked.locked && !is_locked_out, ..asked };
        }

        let (agreed, ip) = (line.preference, self.hub.link.media_ip()?);
        let mut answer = match line.standing {
            Some(_) => line.layout.standing_answer(ip, &line.ports),
            None => line.layout.answer(answer, ip, &line.ports, agreed),
        };
        self.hub.splices.relocate(&mut answer, &mut stay.routes, ip);
        let text = line.answers.write(answer, ip);
        for other in self.lines.values_mut().filter(|other| other.id != id) {
            other.preference.primary &= !agreed.primary;
            other.preference.locked &= !agreed.locked;
        }
        Ok(text)
    }
}
