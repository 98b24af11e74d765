//! Users and groups, to and from their messages.

use std::collections::BTreeMap;

use talkburst_machines::controlling::{Group, GroupMember, SessionKind, Settings, User};
use talkburst_wire::mbcp::Priority;
use tonic::Status;

use crate::enums::read;
use crate::settings::invalid;
use crate::{check, v1};

/// The bits of the longest bit map (6.5.1.2.14).
const MEMBER_CODES: u32 = 255 * 8;

fn priority(priority: Option<Priority>) -> i32 {
    priority.map_or(0, |priority| v1::Priority::from(priority).into())
}

fn nick_name(nick_name: String) -> Result<Option<String>, Status> {
    check::nick_name(&nick_name)?;
    Ok(Some(nick_name).filter(|nick_name| !nick_name.is_empty()))
}

impl v1::User {
    /// The message for an entry.
    pub fn from_entry(address: &str, user: &User) -> Self {
        let nick_name = user.nick_name.clone().unwrap_or_default();
        let qoe = user.qoe.map_or(0, |qoe| v1::QoeProfile::from(qoe).into());
        Self {
            user: address.to_owned(),
            nick_name,
            max_priority: priority(user.max_priority),
            qoe,
            poc_box: user.poc_box,
        }
    }

    /// The entry, checked, and its address.
    pub fn into_entry(self) -> Result<(String, User), Status> {
        check::user(&self.user)?;
        let max_priority = read::<v1::Priority, _>(self.max_priority)?;
        let qoe = read::<v1::QoeProfile, _>(self.qoe)?;
        Ok((
            self.user,
            User { nick_name: nick_name(self.nick_name)?, max_priority, qoe, poc_box: self.poc_box },
        ))
    }
}

impl v1::Member {
    /// The entry, checked, and its address.
    pub fn into_entry(self) -> Result<(String, GroupMember), Status> {
        check::user(&self.user)?;
        if self.code.is_some_and(|code| code >= MEMBER_CODES) {
            return Err(invalid(format_args!("the code of {} must be below {MEMBER_CODES}", self.user)));
        }
        let roles = self.roles.into_iter().filter_map(|role| read::<v1::Role, _>(role).transpose());
        let mut roles = roles.collect::<Result<Vec<_>, _>>()?;
        roles.sort();
        roles.dedup();
        let max_priority = read::<v1::Priority, _>(self.max_priority)?;
        let code = self.code.map(|code| code as u16);
        Ok((self.user, GroupMember { nick_name: nick_name(self.nick_name)?, max_priority, roles, code }))
    }
}

impl v1::SessionSettings {
    /// The settings, checked for use in a group.
    pub fn for_group(&self) -> Result<Settings, Status> {
        let settings = Settings::try_from(self)?;
        if matches!(settings.kind, SessionKind::Adhoc | SessionKind::OneToOne) {
            return Err(invalid("a group's type is chat, prearranged, one-many-one or dispatch"));
        }
        Ok(settings)
    }
}

impl v1::Group {
    /// The message for an entry.
    pub fn from_entry(name: &str, group: &Group, with_members: bool) -> Self {
        let members = group.members.iter().map(|(address, member)| v1::Member {
            user: address.clone(),
            nick_name: member.nick_name.clone().unwrap_or_default(),
            max_priority: priority(member.max_priority),
            roles: member.roles.iter().map(|&role| v1::Role::from(role).into()).collect(),
            code: member.code.map(Into::into),
        });
        Self {
            name: name.to_owned(),
            settings: Some((&group.settings).into()),
            open: group.open,
            members: if with_members { members.collect() } else { Vec::new() },
            member_count: group.members.len() as u32,
        }
    }

    /// The entry, checked, and its name.
    pub fn into_entry(self) -> Result<(String, Group), Status> {
        check::name(&self.name)?;
        let in_group = |status: Status| invalid(format_args!("group {:?}: {}", self.name, status.message()));
        let settings = self.settings.unwrap_or_default().for_group().map_err(in_group)?;
        let members = unique(self.members.into_iter().map(v1::Member::into_entry)).map_err(in_group)?;
        Ok((self.name, Group { settings, open: self.open, members }))
    }
}

/// Collects entries. One that is given twice is a mistake, since the first would be lost.
pub fn unique<T>(
    entries: impl Iterator<Item = Result<(String, T), Status>>,
) -> Result<BTreeMap<String, T>, Status> {
    let mut all = BTreeMap::new();
    for entry in entries {
        let (key, value) = entry?;
        if all.insert(key.clone(), value).is_some() {
            return Err(invalid(format_args!("{key:?} is given twice")));
        }
    }
    Ok(all)
}
