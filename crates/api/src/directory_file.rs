//! The directory as people write it, in TOML. `docs/groups.md` has the format.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, de::Error};
use talkburst_machines::parse_duration;

use crate::{Word, to_duration, v1};

/// A file's content, less its `version`.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DirectoryFile {
    #[serde(default)]
    user: Vec<User>,
    #[serde(default)]
    group: Vec<Group>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct User {
    uri: String,
    #[serde(default)]
    nick: String,
    max_priority: Option<Named<v1::Priority>>,
    qoe: Option<Named<v1::QoeProfile>>,
    #[serde(default)]
    poc_box: bool,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Member {
    uri: String,
    #[serde(default)]
    nick: String,
    max_priority: Option<Named<v1::Priority>>,
    #[serde(default)]
    roles: Vec<Named<v1::Role>>,
    code: Option<u32>,
}

/// Its keys are the flags of `talkburst group set`.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Group {
    name: String,
    #[serde(default)]
    open: bool,
    #[serde(default)]
    members: Vec<Member>,
    r#type: Option<Named<v1::SessionType>>,
    #[serde(default)]
    codec: String,
    #[serde(default)]
    timers: BTreeMap<String, Span>,
    idle_repeats: Option<u32>,
    scheme: Option<Named<v1::Scheme>>,
    qoe: Option<Named<v1::QoeProfile>>,
    #[serde(default)]
    sequence_numbers: bool,
    longest_request: Option<Span>,
    #[serde(default)]
    deny_long_requests: bool,
    answer_time: Option<Span>,
    release_on_inactivity: Option<bool>,
    #[serde(default)]
    release_with_initiator: bool,
    min_participants: Option<u32>,
    max_duration: Option<Span>,
    #[serde(default)]
    record: bool,
    #[serde(default)]
    require_srtp: bool,
}

#[derive(Debug)]
struct Named<T>(T);

impl<'de, T: Word> Deserialize<'de> for Named<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        T::from_word(&String::deserialize(input)?).map(Self).map_err(D::Error::custom)
    }
}

#[derive(Debug)]
struct Span(prost_types::Duration);

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parse_duration(&String::deserialize(input)?).map(to_duration).map(Self).map_err(D::Error::custom)
    }
}

fn number<T: Into<i32>>(named: Option<Named<T>>) -> i32 {
    named.map_or(0, |named| named.0.into())
}

impl From<DirectoryFile> for v1::EditDirectoryRequest {
    fn from(file: DirectoryFile) -> Self {
        let user = |user: User| v1::User {
            user: user.uri,
            nick_name: user.nick,
            max_priority: number(user.max_priority),
            qoe: number(user.qoe),
            poc_box: user.poc_box,
        };
        let (put_users, put_groups) =
            (file.user.into_iter().map(user), file.group.into_iter().map(Into::into));
        Self { put_users: put_users.collect(), put_groups: put_groups.collect(), ..Self::default() }
    }
}

impl From<Group> for v1::Group {
    fn from(group: Group) -> Self {
        let member = |member: Member| v1::Member {
            user: member.uri,
            nick_name: member.nick,
            max_priority: number(member.max_priority),
            roles: member.roles.into_iter().map(|role| role.0.into()).collect(),
            code: member.code,
        };
        let settings = v1::SessionSettings {
            r#type: number(group.r#type),
            codec: group.codec,
            timers: group.timers.into_iter().map(|(name, span)| (name, span.0)).collect(),
            idle_repeats: group.idle_repeats,
            scheme: number(group.scheme),
            qoe: number(group.qoe),
            sequence_numbers: group.sequence_numbers,
            record: group.record,
            require_srtp: group.require_srtp,
            longest_request: group.longest_request.map(|span| span.0),
            deny_long_requests: group.deny_long_requests,
            answer_time: group.answer_time.map(|span| span.0),
            release: Some(v1::ReleasePolicy {
                on_inactivity: group.release_on_inactivity,
                with_initiator: group.release_with_initiator,
                min_participants: group.min_participants,
                max_duration: group.max_duration.map(|span| span.0),
            }),
        };
        let members = group.members.into_iter().map(member).collect();
        Self { name: group.name, settings: Some(settings), open: group.open, members, member_count: 0 }
    }
}
