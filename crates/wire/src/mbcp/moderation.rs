//! MOD messages (10.4): RTCP APP packets named `PoC2`, between the Controlling Function and a moderator.

use super::decode::{deny, request, request_priority, revoke};
use super::encode::{write_app, write_request, write_revoke};
use super::fields::{self, Fields, Writer};
use super::{Deny, Error, Priority, Request, Revoke, Sender};
use crate::{Ssrc, rtcp};

/// The name of every MOD packet (10.4.1.1).
pub const NAME: [u8; 4] = *b"PoC2";

/// The most places that one Status holds.
pub const MAX_PLACES: usize = 256;

/// Whom a message is about.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct User {
    /// The PoC Address, or an anonymous one (CNAME).
    pub address: String,
    /// The Nick Name (NAME).
    pub nick_name: Option<String>,
}

/// A request in the moderator's queue.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    /// Who asked.
    pub user: User,
    /// The request's priority.
    pub priority: Priority,
    /// How many are ahead, unless the moderator does not say.
    pub ahead: Option<u16>,
}

/// A message of 10.4.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// 10.4.2: a client, with this SSRC if it is known, asks for the floor.
    Request(Option<Ssrc>, User, Request),
    /// 10.4.3.
    RequestConfirm(Place),
    /// 10.1.3.6. The standard gives it no format, so it has that of Granted Reject.
    RequestReject(User, Deny),
    /// 10.4.4.
    Granted(Place),
    /// 10.4.5.
    GrantedConfirm(Place),
    /// 10.4.6.
    GrantedReject(User, Deny),
    /// 10.4.7.
    Revoke(Revoke),
    /// 10.4.8.
    RevokeConfirm,
    /// 10.4.9.
    Status(Vec<Place>),
    /// 10.4.10, naming the first user of the Status.
    StatusConfirm(User),
    /// 10.4.11: a request is withdrawn.
    Release(User),
}

impl Message {
    /// Writes the message as sent by `ssrc`.
    pub fn encode(&self, ssrc: Ssrc) -> Vec<u8> {
        let subtype = match self {
            Self::Request(..) => 1,
            Self::RequestConfirm(_) => 2,
            Self::Granted(_) => 3,
            Self::GrantedConfirm(_) => 4,
            Self::RequestReject(..) | Self::GrantedReject(..) => 5,
            Self::Revoke(_) | Self::Release(_) => 6,
            Self::RevokeConfirm => 7,
            Self::Status(_) => 8,
            Self::StatusConfirm(_) => 9,
        };
        write_app(subtype, ssrc, NAME, |out| match self {
            Self::Request(ssrc, user, request) => {
                out.raw(&ssrc.unwrap_or(Ssrc::UNKNOWN).0.to_be_bytes());
                user.write(out);
                write_request(request, out, true);
            }
            Self::RequestConfirm(place) | Self::Granted(place) | Self::GrantedConfirm(place) => {
                place.write(out)
            }
            Self::RequestReject(user, deny) | Self::GrantedReject(user, deny) => {
                user.write(out);
                out.text(deny.reason.0, Some(&deny.phrase));
            }
            Self::Revoke(revoke) => write_revoke(*revoke, out),
            Self::RevokeConfirm => {}
            Self::Status(places) => places.iter().take(MAX_PLACES).for_each(|place| place.write(out)),
            Self::StatusConfirm(user) | Self::Release(user) => user.write(out),
        })
    }
}

/// The MOD messages of a datagram. Other RTCP packets are skipped.
pub fn decode(datagram: &[u8], from: Sender) -> impl Iterator<Item = Result<Message, Error>> {
    rtcp::packets(datagram).filter_map(move |packet| match packet {
        Ok(rtcp::Packet::App(app)) if app.name == NAME => Some(message(app.subtype, app.data, from)),
        Ok(_) => None,
        Err(error) => Some(Err(error.into())),
    })
}

fn message(subtype: u8, data: &[u8], from: Sender) -> Result<Message, Error> {
    let place = || Place::read(data).next().map(|read| read.0);
    let user = || User::read(data).next().map(|read| read.0);
    let rejection = || User::read(data).find_map(|(user, rest)| Some((user, deny(rest)?)));
    // Two subtypes each stand for two messages, one in each direction.
    match (subtype, from) {
        (1, _) => data.split_first_chunk().and_then(|(&ssrc, rest)| {
            let (user, rest) = User::read(rest).next()?;
            let ssrc = Some(Ssrc(u32::from_be_bytes(ssrc))).filter(|&ssrc| ssrc != Ssrc::UNKNOWN);
            Some(Message::Request(ssrc, user, request(Fields(rest))))
        }),
        (2, _) => place().map(Message::RequestConfirm),
        (3, _) => place().map(Message::Granted),
        (4, _) => place().map(Message::GrantedConfirm),
        (5, Sender::Client) => rejection().map(|(user, deny)| Message::RequestReject(user, deny)),
        (5, Sender::Server) => rejection().map(|(user, deny)| Message::GrantedReject(user, deny)),
        (6, Sender::Client) => revoke(data).map(Message::Revoke),
        (6, Sender::Server) => user().map(Message::Release),
        (7, _) => Some(Message::RevokeConfirm),
        (8, _) => places(data).map(Message::Status),
        (9, _) => user().map(Message::StatusConfirm),
        _ => return Err(Error::UnknownSubtype(subtype)),
    }
    .ok_or(Error::Incomplete(subtype))
}

fn places(mut data: &[u8]) -> Option<Vec<Place>> {
    let mut places = Vec::new();
    while !data.is_empty() && places.len() < MAX_PLACES {
        let (place, rest) =
            Place::read(data).find(|(_, rest)| rest.first().is_none_or(|&id| id == fields::CNAME))?;
        places.push(place);
        data = rest;
    }
    Some(places)
}

impl User {
    /// NAME is always sent, because after a lone CNAME a priority or reason of 2 would look like one.
    fn write(&self, out: &mut Writer) {
        out.text(fields::CNAME, Some(&self.address));
        out.text(fields::NAME, Some(self.nick_name.as_deref().unwrap_or_default()));
        out.align();
    }

    /// Each way to read a user, with what then follows: first with a NAME, then without.
    fn read(data: &[u8]) -> impl Iterator<Item = (Self, &[u8])> {
        let item = |at: usize, id: u8| {
            let (_, rest) = data.get(at..)?.split_first().filter(|item| *item.0 == id)?;
            let (&length, rest) = rest.split_first()?;
            Some((fields::text(rest.get(..length.into())?), at + 2 + usize::from(length)))
        };
        let readings = item(0, fields::CNAME).map(|(address, end)| {
            let named =
                item(end, fields::NAME).map(|(name, end)| (Some(name).filter(|name| !name.is_empty()), end));
            named.into_iter().chain([(None, end)]).map(move |(nick_name, end)| {
                (
                    Self { address: address.clone(), nick_name },
                    data.get(end.next_multiple_of(4)..).unwrap_or_default(),
                )
            })
        });
        readings.into_iter().flatten()
    }
}

impl Place {
    fn write(&self, out: &mut Writer) {
        self.user.write(out);
        let [high, low] = self.ahead.unwrap_or(u16::MAX).to_be_bytes();
        out.raw(&[self.priority as u8, high, low, 0]);
    }

    fn read(data: &[u8]) -> impl Iterator<Item = (Self, &[u8])> {
        User::read(data).filter_map(|(user, rest)| {
            let (&[level, high, low, _], rest) = rest.split_first_chunk()?;
            let ahead = Some(u16::from_be_bytes([high, low])).filter(|&ahead| ahead != u16::MAX);
            Some((
                Self { user, priority: request_priority(level.into()).unwrap_or(Priority::Normal), ahead },
                rest,
            ))
        })
    }
}
