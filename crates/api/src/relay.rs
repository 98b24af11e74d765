//! The relay protocol, to and from its messages.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;
use talkburst_machines::relay::LatestBurst;

use talkburst_machines::relay::{
    Batch, Command, Control, Edge, Failure, Flow, GateCommand, Leg, Notice, Party, Quality, Recipients,
    Reply, Report,
};
use talkburst_machines::{FloorId, ParticipantId, SessionId};
use talkburst_wire::mbcp::Dialect;
use talkburst_wire::{PayloadType, SequenceNumber, Ssrc};
use tonic::Status;

use crate::internal::{self as pb, Empty};
use crate::protection::{read_keys, write_keys};
use crate::settings::invalid;
use crate::{read, v1};

pub(crate) fn known<T>(kind: Option<T>) -> Result<T, Status> {
    kind.ok_or_else(|| invalid("an unknown relay message: are the services of different releases?"))
}

pub(crate) fn narrow<T: TryFrom<u32>>(number: u32) -> Result<T, Status> {
    T::try_from(number).map_err(|_| invalid(format_args!("{number} is out of range in a relay message")))
}

fn floor(number: u32) -> Result<FloorId, Status> {
    narrow(number).map(FloorId)
}

pub(crate) fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T, Status> {
    text.parse().map_err(invalid)
}

pub(crate) fn all<A, B: TryFrom<A, Error = Status>>(messages: Vec<A>) -> Result<Vec<B>, Status> {
    messages.into_iter().map(B::try_from).collect()
}

impl From<Batch> for pb::Batch {
    fn from(Batch { session, epoch, call, commands }: Batch) -> Self {
        Self {
            session: session.0,
            epoch,
            call,
            commands: commands.into_iter().map(Into::into).collect(),
            traceparent: String::new(),
        }
    }
}

impl TryFrom<pb::Batch> for Batch {
    type Error = Status;

    fn try_from(pb::Batch { session, epoch, call, commands, .. }: pb::Batch) -> Result<Self, Status> {
        Ok(Self { session: SessionId(session), epoch, call, commands: all(commands)? })
    }
}

impl From<Command> for pb::Command {
    fn from(command: Command) -> Self {
        use pb::command::Kind;
        let kind = match command {
            Command::Open { ssrc, qoe } => {
                Kind::Open(pb::command::Open { ssrc: ssrc.0, qoe: v1::QoeProfile::from(qoe).into() })
            }
            Command::Bridge(command) => Kind::Bridge(command.into()),
            Command::Measure => Kind::Measure(Empty {}),
            Command::Keys(id) => Kind::Keys(id.0),
            Command::Close => Kind::Close(Empty {}),
            Command::Reserve(party) => Kind::Reserve(party.into()),
            Command::Set(party) => Kind::Set(party.into()),
            Command::Remove(id) => Kind::Remove(id.0),
            Command::Gate(floor, command) => {
                Kind::Gate(pb::GateCommand { floor: floor.0.into(), kind: Some(command.into()) })
            }
            Command::Send { floor, to, mbcp, tbcp } => {
                let (to, except) = match to {
                    Recipients::One(id) => (Some(id.0), Vec::new()),
                    Recipients::AllExcept(ids) => (None, ids.iter().map(|id| id.0).collect()),
                };
                Kind::Send(pb::Transmit { floor: floor.0.into(), to, except, mbcp, tbcp })
            }
        };
        Self { kind: Some(kind) }
    }
}

impl TryFrom<pb::Command> for Command {
    type Error = Status;

    fn try_from(command: pb::Command) -> Result<Self, Status> {
        use pb::command::Kind;
        Ok(match known(command.kind)? {
            Kind::Open(open) => {
                Self::Open { ssrc: Ssrc(open.ssrc), qoe: known(read::<v1::QoeProfile, _>(open.qoe)?)? }
            }
            Kind::Bridge(command) => Self::Bridge(command.try_into()?),
            Kind::Measure(_) => Self::Measure,
            Kind::Keys(id) => Self::Keys(ParticipantId(id)),
            Kind::Close(_) => Self::Close,
            Kind::Reserve(party) => Self::Reserve(party.try_into()?),
            Kind::Set(party) => Self::Set(party.try_into()?),
            Kind::Remove(id) => Self::Remove(ParticipantId(id)),
            Kind::Gate(gate) => Self::Gate(floor(gate.floor)?, known(gate.kind)?.try_into()?),
            Kind::Send(send) => Self::Send {
                floor: floor(send.floor)?,
                to: match send.to {
                    Some(id) => Recipients::One(ParticipantId(id)),
                    None => Recipients::AllExcept(send.except.into_iter().map(ParticipantId).collect()),
                },
                mbcp: send.mbcp,
                tbcp: send.tbcp,
            },
        })
    }
}

impl From<Party> for pb::Party {
    fn from(Party { id, user, shown_as, ordinary, bridged, trunk, legs, protections }: Party) -> Self {
        Self {
            id: id.0,
            user,
            shown_as,
            ordinary,
            bridged,
            trunk,
            legs: legs.into_iter().map(Into::into).collect(),
            protections: protections.into_iter().map(Into::into).collect(),
        }
    }
}

impl TryFrom<pb::Party> for Party {
    type Error = Status;

    fn try_from(
        pb::Party { id, user, shown_as, ordinary, bridged, trunk, legs, protections }: pb::Party,
    ) -> Result<Self, Status> {
        Ok(Self {
            id: ParticipantId(id),
            user,
            shown_as,
            ordinary,
            bridged,
            trunk,
            legs: all(legs)?,
            protections: all(protections)?,
        })
    }
}

impl From<Leg> for pb::Leg {
    fn from(leg: Leg) -> Self {
        Self {
            stream: leg.stream.to_string(),
            port: leg.port.into(),
            rtp: leg.rtp.to_string(),
            rtcp: leg.rtcp.to_string(),
            payload_type: leg.payload_type.map(|number| number.0.into()),
            clock_rate: leg.clock_rate,
            local_grant: leg.local_grant,
            sends: leg.sends,
            receives: leg.receives,
            floor: leg.floor.map(|floor| floor.0.into()),
            control: leg.control.map(Into::into),
        }
    }
}

impl TryFrom<pb::Leg> for Leg {
    type Error = Status;

    fn try_from(leg: pb::Leg) -> Result<Self, Status> {
        Ok(Self {
            stream: parse(&leg.stream)?,
            port: narrow(leg.port)?,
            rtp: parse(&leg.rtp)?,
            rtcp: parse(&leg.rtcp)?,
            payload_type: leg.payload_type.map(narrow).transpose()?.map(PayloadType),
            clock_rate: leg.clock_rate,
            local_grant: leg.local_grant,
            sends: leg.sends,
            receives: leg.receives,
            floor: leg.floor.map(floor).transpose()?,
            control: leg.control.map(Control::try_from).transpose()?,
        })
    }
}

impl From<Control> for pb::Control {
    fn from(control: Control) -> Self {
        Self { address: control.address.to_string(), tbcp: control.dialect == Dialect::Tbcp }
    }
}

impl TryFrom<pb::Control> for Control {
    type Error = Status;

    fn try_from(control: pb::Control) -> Result<Self, Status> {
        Ok(Self {
            address: parse(&control.address)?,
            dialect: if control.tbcp { Dialect::Tbcp } else { Dialect::Mbcp },
        })
    }
}

impl From<GateCommand> for pb::gate_command::Kind {
    fn from(command: GateCommand) -> Self {
        match command {
            GateCommand::Open { talker, burst, t1, hold, vital } => Self::Open(pb::gate_command::Open {
                talker: talker.0,
                burst,
                t1_ms: t1.as_millis() as u64,
                hold,
                vital,
            }),
            GateCommand::Close => Self::Close(Empty {}),
            GateCommand::AwaitLast(last) => Self::AwaitLast(last.0.into()),
            GateCommand::Drain => Self::Drain(Empty {}),
            GateCommand::Shut => Self::Shut(Empty {}),
            GateCommand::RestartT1 => Self::RestartT1(Empty {}),
            GateCommand::SuspendT1 => Self::SuspendT1(Empty {}),
        }
    }
}

impl TryFrom<pb::gate_command::Kind> for GateCommand {
    type Error = Status;

    fn try_from(kind: pb::gate_command::Kind) -> Result<Self, Status> {
        use pb::gate_command::Kind;
        Ok(match kind {
            Kind::Open(open) => Self::Open {
                talker: ParticipantId(open.talker),
                burst: open.burst,
                // A T1 of zero would be due again the moment it fired.
                t1: Duration::from_millis(open.t1_ms.max(1)),
                hold: open.hold,
                vital: open.vital,
            },
            Kind::Close(_) => Self::Close,
            Kind::AwaitLast(last) => Self::AwaitLast(SequenceNumber(narrow(last)?)),
            Kind::Drain(_) => Self::Drain,
            Kind::Shut(_) => Self::Shut,
            Kind::RestartT1(_) => Self::RestartT1,
            Kind::SuspendT1(_) => Self::SuspendT1,
        })
    }
}

impl From<Notice> for pb::notice::Kind {
    fn from(notice: Notice) -> Self {
        match notice {
            Notice::Report(Report::Control { participant, floor, datagram, congested }) => {
                Self::Control(pb::Datagram {
                    participant: participant.0,
                    floor: floor.0.into(),
                    datagram,
                    congested,
                })
            }
            Notice::Report(Report::Edge(floor, edge)) => {
                Self::Edge(pb::Edge { floor: floor.0.into(), kind: Some(edge.into()) })
            }
            Notice::Report(Report::Rekeyed(id, keys)) => {
                Self::Rekeyed(pb::Keys { participant: id.0, keys: write_keys(&keys) })
            }
            Notice::Done { call, result: Ok(reply) } => Self::Done(pb::Done {
                call,
                ports: reply.ports.into_iter().map(Into::into).collect(),
                quality: reply.quality.into_iter().map(Into::into).collect(),
                failure: None,
                keys: write_keys(&reply.keys),
                bursts: reply.bursts.into_iter().map(Into::into).collect(),
            }),
            Notice::Done { call, result: Err(failure) } => {
                Self::Done(pb::Done { call, failure: Some(failure.into()), ..Default::default() })
            }
        }
    }
}

impl TryFrom<pb::Notice> for Notice {
    type Error = Status;

    fn try_from(notice: pb::Notice) -> Result<Self, Status> {
        use pb::notice::Kind;
        Ok(match known(notice.kind)? {
            Kind::Hello(_) | Kind::Pulse(_) => return Err(invalid("that notice is about no session")),
            Kind::Rekeyed(new) => {
                Self::Report(Report::Rekeyed(ParticipantId(new.participant), read_keys(&new.keys)?))
            }
            Kind::Control(control) => Self::Report(Report::Control {
                participant: ParticipantId(control.participant),
                floor: floor(control.floor)?,
                datagram: control.datagram,
                congested: control.congested,
            }),
            Kind::Edge(edge) => Self::Report(Report::Edge(floor(edge.floor)?, known(edge.kind)?.into())),
            Kind::Done(done) => Self::Done {
                call: done.call,
                result: match done.failure {
                    Some(failure) => Err(failure.into()),
                    None => Ok(Reply {
                        ports: done.ports.into_iter().map(narrow).collect::<Result<_, _>>()?,
                        quality: all(done.quality)?,
                        bursts: all(done.bursts)?,
                        keys: read_keys(&done.keys)?,
                    }),
                },
            },
        })
    }
}

impl From<Edge> for pb::edge::Kind {
    fn from(edge: Edge) -> Self {
        match edge {
            Edge::FirstMedia(burst) => Self::FirstMedia(burst),
            Edge::LastMedia(burst) => Self::LastMedia(burst),
            Edge::Silence(burst) => Self::Silence(burst),
            Edge::Drained(burst) => Self::Drained(burst),
            Edge::Congested(burst) => Self::Congested(burst),
            Edge::Unpermitted(id, ssrc) => {
                Self::Unpermitted(pb::edge::Source { participant: id.0, ssrc: ssrc.0 })
            }
        }
    }
}

impl From<pb::edge::Kind> for Edge {
    fn from(kind: pb::edge::Kind) -> Self {
        use pb::edge::Kind;
        match kind {
            Kind::FirstMedia(burst) => Self::FirstMedia(burst),
            Kind::LastMedia(burst) => Self::LastMedia(burst),
            Kind::Silence(burst) => Self::Silence(burst),
            Kind::Drained(burst) => Self::Drained(burst),
            Kind::Congested(burst) => Self::Congested(burst),
            Kind::Unpermitted(source) => {
                Self::Unpermitted(ParticipantId(source.participant), Ssrc(source.ssrc))
            }
        }
    }
}

impl From<Failure> for pb::done::Failure {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::StaleEpoch => Self::StaleEpoch(Empty {}),
            Failure::UnknownSession => Self::UnknownSession(Empty {}),
            Failure::NoPort => Self::NoPort(Empty {}),
            Failure::Talking => Self::Talking(Empty {}),
            Failure::Address(problem) => Self::Address(problem),
        }
    }
}

impl From<pb::done::Failure> for Failure {
    fn from(failure: pb::done::Failure) -> Self {
        use pb::done::Failure as Kind;
        match failure {
            Kind::StaleEpoch(_) => Self::StaleEpoch,
            Kind::UnknownSession(_) => Self::UnknownSession,
            Kind::NoPort(_) => Self::NoPort,
            Kind::Talking(_) => Self::Talking,
            Kind::Address(problem) => Self::Address(problem),
        }
    }
}

impl From<LatestBurst> for pb::LatestBurst {
    fn from(LatestBurst { floor, burst, talker }: LatestBurst) -> Self {
        Self { floor: floor.0.into(), burst, talker: talker.map(|talker| talker.0) }
    }
}

impl TryFrom<pb::LatestBurst> for LatestBurst {
    type Error = Status;

    fn try_from(pb::LatestBurst { floor, burst, talker }: pb::LatestBurst) -> Result<Self, Status> {
        Ok(Self { floor: FloorId(narrow(floor)?), burst, talker: talker.map(ParticipantId) })
    }
}

impl From<Quality> for pb::Quality {
    fn from(quality: Quality) -> Self {
        let flow = |flow: Flow| pb::Flow {
            lost: flow.lost,
            fraction_lost: flow.fraction_lost.into(),
            jitter_us: flow.jitter.as_micros() as u64,
        };
        Self {
            participant: quality.participant.0,
            stream: quality.stream.to_string(),
            sent: quality.sent.map(flow),
            received: quality.received.map(flow),
            round_trip_us: quality.round_trip.map(|time| time.as_micros() as u64),
        }
    }
}

impl TryFrom<pb::Quality> for Quality {
    type Error = Status;

    fn try_from(quality: pb::Quality) -> Result<Self, Status> {
        let flow = |flow: pb::Flow| Flow {
            lost: flow.lost,
            fraction_lost: flow.fraction_lost as u8,
            jitter: Duration::from_micros(flow.jitter_us),
        };
        Ok(Self {
            participant: ParticipantId(quality.participant),
            stream: parse(&quality.stream)?,
            sent: quality.sent.map(flow),
            received: quality.received.map(flow),
            round_trip: quality.round_trip_us.map(Duration::from_micros),
        })
    }
}
