//! Users and groups, and what they allow. These are stored formats: add fields with defaults, and rename nothing.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use talkburst_wire::mbcp::Priority;

use super::{SessionKind, Settings};
use crate::QoeProfile;

/// A part that a participant plays besides talking and listening.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// The Active PoC Dispatcher, or the Distinguished Participant of a 1-many-1 session.
    Dispatcher,
    /// The Moderator (10).
    Moderator,
}

/// What holds for a user wherever nothing more specific is said.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct User {
    /// The Nick Name.
    pub nick_name: Option<String>,
    /// The highest priority that it may use.
    pub max_priority: Option<Priority>,
    /// Its Local QoE Profile, if not each session's (7.7.2).
    pub qoe: Option<QoeProfile>,
    /// Whether the NW PoC Box answers the calls that it does not.
    pub poc_box: bool,
}

/// A PoC Group. Its session has its name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Group {
    /// The rules of its sessions.
    pub settings: Settings,
    /// Whether others than its members may join.
    pub open: bool,
    /// By PoC Address.
    pub members: BTreeMap<String, GroupMember>,
}

/// A user in one group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct GroupMember {
    /// The Nick Name in this group.
    pub nick_name: Option<String>,
    /// The highest priority in this group.
    pub max_priority: Option<Priority>,
    /// The roles that it may hold.
    pub roles: Vec<Role>,
    /// Its bit in Bit-Map-Addressing (6.5.1.2.14).
    pub code: Option<u16>,
}

/// What a user may do in one session.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rights {
    /// If absent, whatever its offer asks for.
    pub max_priority: Option<Priority>,
    /// The roles that it may hold. If absent, any.
    pub roles: Option<Vec<Role>>,
}

impl Rights {
    /// Whether it may hold this role.
    pub fn allow(&self, role: Role) -> bool {
        self.roles.as_ref().is_none_or(|roles| roles.contains(&role))
    }
}

impl User {
    /// Its rights in a session that belongs to no group.
    pub fn rights(&self) -> Rights {
        Rights { max_priority: self.max_priority, roles: None }
    }
}

impl Group {
    /// A user's rights here, unless it may not join.
    pub fn rights(&self, address: &str, user: Option<&User>) -> Option<Rights> {
        let member = self.members.get(address);
        let priority =
            member.and_then(|member| member.max_priority).or(user.and_then(|user| user.max_priority));
        (member.is_some() || self.open).then(|| Rights {
            max_priority: Some(priority.unwrap_or(Priority::Normal)),
            roles: Some(member.map(|member| member.roles.clone()).unwrap_or_default()),
        })
    }

    /// Whom a call from `initiator` invites. A fleet member calls only the dispatchers, and only an alert calls a chat.
    pub fn invitees(&self, initiator: &str, dispatches: bool, crisis: bool) -> Vec<String> {
        let only_dispatchers = self.settings.kind == SessionKind::Dispatch && !dispatches && !crisis;
        let invited = self.members.iter().filter(|(address, member)| {
            (self.settings.kind.is_prearranged() || crisis)
                && *address != initiator
                && (!only_dispatchers || member.roles.contains(&Role::Dispatcher))
        });
        invited.map(|(address, _)| address.clone()).collect()
    }
}
