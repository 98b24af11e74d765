//! A Participating Function's commands to its relay, to and from their messages.

use std::time::Duration;

use talkburst_machines::ParticipantId;
use talkburst_machines::participating::Preference;
use talkburst_machines::relay::{BridgeCommand, Control, Line, Path, Uplink};
use talkburst_wire::PayloadType;
use tonic::Status;

use crate::internal::bridge_command::{self as message, Kind};
use crate::internal::{self as pb, Empty};
use crate::relay::{all, known, narrow, parse};
use crate::{read, v1};

impl From<BridgeCommand> for pb::BridgeCommand {
    fn from(command: BridgeCommand) -> Self {
        let write = |paths: Vec<Path>| paths.into_iter().map(Into::into).collect();
        let (id, kind) = match command {
            BridgeCommand::Open => (ParticipantId(0), Kind::Open(Empty {})),
            BridgeCommand::Sweep => (ParticipantId(0), Kind::Sweep(Empty {})),
            BridgeCommand::Close => (ParticipantId(0), Kind::Close(Empty {})),
            BridgeCommand::SetLine(Line { id, user, pre_established, paths, protections }) => (
                id,
                Kind::SetLine(message::Line {
                    user,
                    pre_established,
                    paths: write(paths),
                    protections: protections.into_iter().map(Into::into).collect(),
                }),
            ),
            BridgeCommand::Expect { id, ports, topic } => (
                id,
                Kind::Expect(message::Expect { ports: ports.into_iter().map(Into::into).collect(), topic }),
            ),
            BridgeCommand::SetUplink(Uplink {
                id,
                line,
                bundle,
                topic,
                foreign,
                t14,
                qoe,
                granted,
                paths,
            }) => {
                let (line, t14_ms, qoe) =
                    (line.map(|line| line.0), t14.as_millis() as u64, v1::QoeProfile::from(qoe).into());
                (
                    id,
                    Kind::SetUplink(message::Uplink {
                        line,
                        bundle,
                        topic,
                        foreign,
                        t14_ms,
                        qoe,
                        granted,
                        paths: write(paths),
                    }),
                )
            }
            BridgeCommand::Remove(id) => (id, Kind::Remove(Empty {})),
            BridgeCommand::Prefer(id, Preference { primary, locked }) => {
                (id, Kind::Prefer(message::Prefer { primary, locked }))
            }
            BridgeCommand::Send(id, datagram) => (id, Kind::Send(datagram)),
        };
        Self { id: id.0, kind: Some(kind) }
    }
}

impl TryFrom<pb::BridgeCommand> for BridgeCommand {
    type Error = Status;

    fn try_from(command: pb::BridgeCommand) -> Result<Self, Status> {
        let id = ParticipantId(command.id);
        Ok(match known(command.kind)? {
            Kind::Open(_) => Self::Open,
            Kind::Sweep(_) => Self::Sweep,
            Kind::Close(_) => Self::Close,
            Kind::SetLine(message::Line { user, pre_established, paths, protections }) => {
                Self::SetLine(Line {
                    id,
                    user,
                    pre_established,
                    paths: all(paths)?,
                    protections: all(protections)?,
                })
            }
            Kind::Expect(expect) => Self::Expect {
                id,
                ports: expect.ports.into_iter().map(narrow).collect::<Result<_, _>>()?,
                topic: expect.topic,
            },
            Kind::SetUplink(uplink) => Self::SetUplink(Uplink {
                id,
                line: uplink.line.map(ParticipantId),
                bundle: uplink.bundle,
                topic: uplink.topic,
                foreign: uplink.foreign,
                t14: Duration::from_millis(uplink.t14_ms),
                qoe: known(read::<v1::QoeProfile, _>(uplink.qoe)?)?,
                granted: uplink.granted,
                paths: all(uplink.paths)?,
            }),
            Kind::Remove(_) => Self::Remove(id),
            Kind::Prefer(message::Prefer { primary, locked }) => {
                Self::Prefer(id, Preference { primary, locked })
            }
            Kind::Send(datagram) => Self::Send(id, datagram),
        })
    }
}

impl From<Path> for pb::Path {
    fn from(path: Path) -> Self {
        let write = |formats: Vec<(PayloadType, u64)>| {
            formats
                .into_iter()
                .map(|(number, codec)| pb::path::Format { payload_type: number.0.into(), codec })
                .collect()
        };
        Self {
            stream: path.stream.to_string(),
            port: path.port.into(),
            rtp: path.rtp.to_string(),
            rtcp: path.rtcp.to_string(),
            receives: path.receives,
            control: path.control.map(Into::into),
            outgoing: write(path.outgoing),
            incoming: write(path.incoming),
        }
    }
}

impl TryFrom<pb::Path> for Path {
    type Error = Status;

    fn try_from(path: pb::Path) -> Result<Self, Status> {
        let format = |format: pb::path::Format| Ok((PayloadType(narrow(format.payload_type)?), format.codec));
        let formats = |formats: Vec<_>| formats.into_iter().map(format).collect::<Result<_, Status>>();
        Ok(Self {
            stream: parse(&path.stream)?,
            port: narrow(path.port)?,
            rtp: parse(&path.rtp)?,
            rtcp: parse(&path.rtcp)?,
            receives: path.receives,
            control: path.control.map(Control::try_from).transpose()?,
            outgoing: formats(path.outgoing)?,
            incoming: formats(path.incoming)?,
        })
    }
}
