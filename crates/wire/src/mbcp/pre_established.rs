//! Connect (6.5.13) and Setup (6.5.17), the messages of a Pre-established Session.
//!
//! ```text
//! |       SDES item content       | session type  |  indications  |
//! |            SDES items, padded to a word, then fields          |
//! ```

use super::fields::{self, CNAME, Fields, NAME, Writer};

/// Items A to E, which PoC 1.0 has too, by content bit and SDES type.
const LEADING: [(u16, u8); 5] =
    [(0x8000, CNAME), (0x4000, NAME), (0x2000, CNAME), (0x1000, NAME), (0x0800, CNAME)];
/// Item F: any number of CNAMEs.
const INVITED: u16 = 0x0400;
/// Items G to I, each a NAME.
const TRAILING: [u16; 3] = [0x0200, 0x0100, 0x0080];
const SETUP_URI: u16 = 0x0200;
/// Keeps a Connect within one datagram, whatever the addresses.
const MAX_INVITED: usize = 200;

/// The Session Type URI parameter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SessionType(pub u8);

impl SessionType {
    /// None given.
    pub const NONE: Self = Self(0);
    /// 1-1.
    pub const ONE_TO_ONE: Self = Self(1);
    /// Ad-hoc.
    pub const ADHOC: Self = Self(2);
    /// Pre-arranged.
    pub const PREARRANGED: Self = Self(3);
    /// Chat.
    pub const CHAT: Self = Self(4);
}

/// The additional indications, bits a to g. Setup uses only a, b, c and g.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indications(pub u8);

impl Indications {
    /// a: Manual Answer Override.
    pub const MANUAL_ANSWER_OVERRIDE: Self = Self(0x80);
    /// b: a Dispatch PoC Session.
    pub const DISPATCH: Self = Self(0x40);
    /// c: the client is the dispatcher, not a fleet member.
    pub const DISPATCHER_ROLE: Self = Self(0x20);
    /// d: a subgroup, not the entire group.
    pub const SUBGROUP: Self = Self(0x10);
    /// e: the invitation had the Discrete Media feature tag.
    pub const DISCRETE_MEDIA: Self = Self(0x08);
    /// f: the session is moderated.
    pub const MODERATED: Self = Self(0x04);
    /// g: the client is, or asks to be, the moderator.
    pub const MODERATOR_ROLE: Self = Self(0x02);

    /// These, and also `other` if `on`.
    pub fn with(self, other: Self, on: bool) -> Self {
        if on { Self(self.0 | other.0) } else { self }
    }

    /// Whether every bit of `other` is set.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

/// The Participating Function connects a Pre-established Session to a PoC Session.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Connect {
    /// The kind of session.
    pub session_type: SessionType,
    /// TBCP keeps only Manual Answer Override.
    pub indications: Indications,
    /// A: the inviter's address, or an anonymous one.
    pub inviter: Option<String>,
    /// B: the inviter's Nick Name.
    pub inviter_nick_name: Option<String>,
    /// C: the PoC Session Identity.
    pub session_identity: Option<String>,
    /// D: the PoC Group Name.
    pub group_name: Option<String>,
    /// E: the PoC Group Identity.
    pub group_identity: Option<String>,
    /// F: the invited parties, of whom the first 200 are sent. This and all below are MBCP only.
    pub invited: Vec<String>,
    /// G: Referenced Media Content from Alert-Info.
    pub alert_info: Option<String>,
    /// H: Referenced Media Content from Call-Info.
    pub call_info: Option<String>,
    /// I: Text Content from Subject.
    pub subject: Option<String>,
    /// P-count.
    pub participants: Option<u16>,
    /// MBCP-restrict: true if the multimedia extensions are off.
    pub restricted: Option<bool>,
    /// Media-Streams: whether each `m=` line of the last offer is in use.
    pub media_streams: Option<Vec<bool>>,
}

impl Connect {
    pub(super) fn for_tbcp(&self) -> Self {
        Self {
            session_type: self.session_type,
            indications: Indications(self.indications.0 & Indications::MANUAL_ANSWER_OVERRIDE.0),
            inviter: self.inviter.clone(),
            inviter_nick_name: self.inviter_nick_name.clone(),
            session_identity: self.session_identity.clone(),
            group_name: self.group_name.clone(),
            group_identity: self.group_identity.clone(),
            ..Self::default()
        }
    }

    pub(super) fn write(&self, out: &mut Writer) {
        let leading = [
            &self.inviter,
            &self.inviter_nick_name,
            &self.session_identity,
            &self.group_name,
            &self.group_identity,
        ];
        let trailing = [&self.alert_info, &self.call_info, &self.subject];
        let items: Vec<((u16, u8), &String)> = (LEADING.into_iter().zip(leading.map(Option::as_ref)))
            .chain(self.invited.iter().take(MAX_INVITED).map(|party| ((INVITED, CNAME), Some(party))))
            .chain(TRAILING.map(|bit| (bit, NAME)).into_iter().zip(trailing.map(Option::as_ref)))
            .filter_map(|(item, text)| Some((item, text?)))
            .collect();
        out.raw(&items.iter().fold(0, |content, ((bit, _), _)| content | bit).to_be_bytes());
        out.raw(&[self.session_type.0, self.indications.0]);
        for ((_, id), text) in items {
            out.text(id, Some(text));
        }
        out.align();
        out.u16(fields::P_COUNT, self.participants);
        out.u16(fields::MBCP_RESTRICT, self.restricted.map(u16::from));
        let streams: Option<Vec<u8>> =
            self.media_streams.as_ref().map(|streams| streams.iter().copied().map(u8::from).collect());
        out.bytes(fields::MEDIA_STREAMS, streams.as_deref());
    }

    pub(super) fn read(data: &[u8]) -> Option<Self> {
        let (&[high, low, session_type, indications], rest) = data.split_first_chunk()?;
        let (content, fields) = (u16::from_be_bytes([high, low]), Fields(rest));
        let items: Vec<(u8, &[u8])> = fields.iter().filter(|(id, _)| matches!(*id, CNAME | NAME)).collect();
        let mut items = &items[..];

        let [inviter, inviter_nick_name, session_identity, group_name, group_identity] = LEADING
            .map(|(bit, _)| (content & bit != 0).then(|| items.split_off_first()).flatten())
            .map(|item| item.map(|item| fields::text(item.1)));
        // F has no count, so G to I are taken from the end and F is what remains.
        let mut last_name = |bit: u16| {
            let present = content & bit != 0 && items.last()?.0 == NAME;
            present.then(|| items.split_off_last())?.map(|item| fields::text(item.1))
        };
        let [subject, call_info, alert_info] = [TRAILING[2], TRAILING[1], TRAILING[0]].map(&mut last_name);
        let invited = items.iter().filter(|item| content & INVITED != 0 && item.0 == CNAME);

        Some(Self {
            session_type: SessionType(session_type),
            indications: Indications(indications),
            inviter,
            inviter_nick_name,
            session_identity,
            group_name,
            group_identity,
            invited: invited.take(MAX_INVITED).map(|item| fields::text(item.1)).collect(),
            alert_info,
            call_info,
            subject,
            participants: fields.u16(fields::P_COUNT),
            restricted: fields.u16(fields::MBCP_RESTRICT).filter(|&value| value < 2).map(|value| value == 1),
            media_streams: fields
                .bytes(fields::MEDIA_STREAMS)
                .map(|used| used.iter().map(|&n| n == 1).collect()),
        })
    }
}

/// A client starts, joins or rejoins a PoC Session over its Pre-established Session.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Setup {
    /// The kind of session.
    pub session_type: SessionType,
    /// Bits a, b, c and g.
    pub indications: Indications,
    /// A PoC Address, PoC Group Identity or PoC Session Identity.
    pub uri: Option<String>,
    /// Bit-Map-Addressing: whom to invite, in at most 255 octets.
    pub bit_map: Option<Vec<u8>>,
}

impl Setup {
    pub(super) fn write(&self, out: &mut Writer) {
        out.raw(&if self.uri.is_some() { SETUP_URI } else { 0 }.to_be_bytes());
        out.raw(&[self.session_type.0, self.indications.0]);
        out.text(CNAME, self.uri.as_deref());
        out.align();
        out.bytes(fields::BIT_MAP, self.bit_map.as_deref());
    }

    pub(super) fn read(data: &[u8]) -> Option<Self> {
        let (&[high, low, session_type, indications], rest) = data.split_first_chunk()?;
        let fields = Fields(rest);
        Some(Self {
            session_type: SessionType(session_type),
            indications: Indications(indications),
            uri: fields.text(CNAME).filter(|_| u16::from_be_bytes([high, low]) & SETUP_URI != 0),
            // 6.5.1.2.14 gives the bit map the id of MBCP-sequence, which no Setup carries.
            bit_map: fields
                .bytes(fields::BIT_MAP)
                .or(fields.bytes(fields::MBCP_SEQUENCE))
                .map(<[u8]>::to_vec),
        })
    }
}
