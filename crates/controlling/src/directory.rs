//! Users and groups: kept in memory for joins to read, and written through to the store.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::RwLock;
use talkburst_api::v1::{self, edit_directory_request::GroupEdit};
use talkburst_api::{check, unique};
use talkburst_machines::controlling::{Group, Rights, User};
use talkburst_store::{Directory as Change, Error, Store};
use tonic::Status;

use crate::owned::store_status;

const MAX_USERS: usize = 1_000_000;
const MAX_GROUPS: usize = 100_000;
const MAX_MEMBERS: usize = 20_000;

pub(crate) struct Directory {
    store: Store,
    entries: RwLock<Entries>,
    /// The revision of the entries. Held from reading them for a change until it is applied.
    revision: tokio::sync::Mutex<u64>,
    /// What has changed, until the sessions are in line with it.
    pub(crate) unapplied: parking_lot::Mutex<Names>,
}

#[derive(Default)]
pub(crate) struct Names {
    pub(crate) users: BTreeSet<String>,
    pub(crate) groups: BTreeSet<String>,
}

#[derive(Default)]
struct Entries {
    users: BTreeMap<String, User>,
    groups: BTreeMap<String, Arc<Group>>,
}

pub(crate) fn no_such_group(name: &str) -> Status {
    Status::not_found(format!("there is no group {name:?}"))
}

impl Directory {
    pub(crate) async fn load(store: Store) -> Result<Self, Error> {
        let mut entries = Entries::default();
        let (revision, stored) = store.directory().await?;
        entries.apply(stored);
        Ok(Self {
            store,
            entries: RwLock::new(entries),
            revision: revision.into(),
            unapplied: Default::default(),
        })
    }

    pub(crate) fn user(&self, address: &str) -> Option<User> {
        self.entries.read().users.get(address).cloned()
    }

    pub(crate) fn group(&self, name: &str) -> Option<Arc<Group>> {
        self.entries.read().groups.get(name).cloned()
    }

    pub(crate) fn users_after(&self, address: &str, count: usize) -> Vec<v1::User> {
        after(&self.entries.read().users, address)
            .take(count)
            .map(|(address, user)| v1::User::from_entry(address, user))
            .collect()
    }

    pub(crate) fn groups_after(&self, name: &str, count: usize, user: Option<&str>) -> Vec<v1::Group> {
        let entries = self.entries.read();
        after(&entries.groups, name)
            .filter(|(_, group)| user.is_none_or(|user| group.rights(user, None).is_some()))
            .take(count)
            .map(|(name, group)| v1::Group::from_entry(name, group, false))
            .collect()
    }

    /// What a user may do in the session of this name.
    pub(crate) fn rights(&self, session: &str, address: &str) -> Result<Rights, Status> {
        let entries = self.entries.read();
        let user = entries.users.get(address);
        let Some(group) = entries.groups.get(session) else {
            return Ok(user.map(User::rights).unwrap_or_default());
        };
        group
            .rights(address, user)
            .ok_or_else(|| Status::permission_denied(format!("{address} is not a member of {session:?}")))
    }

    pub(crate) fn nick_name(&self, session: &str, address: &str) -> Option<String> {
        let entries = self.entries.read();
        let in_group =
            entries.groups.get(session).and_then(|group| group.members.get(address)?.nick_name.clone());
        in_group.or_else(|| entries.users.get(address)?.nick_name.clone())
    }

    /// Returns how many users and groups have changed.
    pub(crate) async fn edit(
        &self,
        request: v1::EditDirectoryRequest,
    ) -> Result<v1::EditDirectoryResponse, Status> {
        let mut revision = self.revision.lock().await;
        loop {
            self.reconcile(&mut revision).await.map_err(store_status)?;
            let change = self.entries.read().plan(request.clone())?;
            let response = v1::EditDirectoryResponse {
                users_changed: change.users.len() as u32,
                groups_changed: change.groups.len() as u32,
            };
            if change == Change::default() {
                return Ok(response);
            }
            // Otherwise another instance has just made an edit.
            if let Some(new) = self.store.edit_directory(*revision, &change).await.map_err(store_status)? {
                *revision = new;
                self.apply(change);
                return Ok(response);
            }
        }
    }

    /// Makes memory and the store agree. Whichever has the later revision is right.
    pub(crate) async fn synchronise(&self) -> Result<(), Error> {
        self.reconcile(&mut *self.revision.lock().await).await
    }

    async fn reconcile(&self, revision: &mut u64) -> Result<(), Error> {
        while self.store.directory_revision().await? != *revision {
            if let Some((later, change)) = self.store.directory_since(*revision).await? {
                *revision = later;
                self.apply(change);
                continue;
            }
            let (found, stored) = self.store.directory().await?;
            let change = self.entries.read().difference(stored.clone());
            if found < *revision {
                self.store.restore_directory((found, *revision), &change).await?;
            } else {
                *revision = found;
                self.apply(Change {
                    users: take(stored.users, change.users),
                    groups: take(stored.groups, change.groups),
                });
            }
        }
        Ok(())
    }

    fn apply(&self, change: Change) {
        let mut unapplied = self.unapplied.lock();
        unapplied.users.extend(change.users.keys().cloned());
        unapplied.groups.extend(change.groups.keys().cloned());
        self.entries.write().apply(change);
    }
}

/// What `stored` has for the keys of `differing`.
fn take<T>(
    mut stored: BTreeMap<String, Option<T>>,
    differing: BTreeMap<String, Option<T>>,
) -> BTreeMap<String, Option<T>> {
    differing.into_keys().map(|key| stored.remove_entry(&key).unwrap_or((key, None))).collect()
}

/// The edit that a directory file stands for, if it has no fault.
pub(crate) fn read_file(path: &std::path::Path) -> anyhow::Result<v1::EditDirectoryRequest> {
    let request: v1::EditDirectoryRequest =
        talkburst_service::config::read_toml::<talkburst_api::DirectoryFile>(path)?.into();
    let checked = Entries::default().plan(request.clone());
    checked.map(|_| request).map_err(|status| anyhow::anyhow!("{}: {}", path.display(), status.message()))
}

fn after<'a, T>(
    entries: &'a BTreeMap<String, T>,
    key: &str,
) -> impl Iterator<Item = (&'a String, &'a T)> + use<'a, T> {
    entries.range::<str, _>((Bound::Excluded(key), Bound::Unbounded))
}

/// The change that turns `stored` into `wanted`.
fn difference<'a, T: Clone + PartialEq + 'a>(
    mut stored: BTreeMap<String, Option<T>>,
    wanted: impl Iterator<Item = (&'a String, &'a T)>,
) -> BTreeMap<String, Option<T>> {
    let differing = wanted.filter(|(key, value)| stored.remove(*key).flatten().as_ref() != Some(value));
    let mut change: BTreeMap<_, _> =
        differing.map(|(key, value)| (key.clone(), Some(value.clone()))).collect();
    change.extend(stored.into_keys().map(|key| (key, None)));
    change
}

impl Entries {
    /// The change that turns `stored` into these.
    fn difference(&self, stored: Change) -> Change {
        let groups = self.groups.iter().map(|(name, group)| (name, &**group));
        Change {
            users: difference(stored.users, self.users.iter()),
            groups: difference(stored.groups, groups),
        }
    }

    fn plan(&self, request: v1::EditDirectoryRequest) -> Result<Change, Status> {
        let mut change = Change::default();
        if request.prune {
            change.users.extend(self.users.keys().map(|address| (address.clone(), None)));
            change.groups.extend(self.groups.keys().map(|name| (name.clone(), None)));
        }
        request.delete_users.iter().try_for_each(|user| check::user(user))?;
        change.users.extend(request.delete_users.into_iter().map(|address| (address, None)));
        change.groups.extend(request.delete_groups.into_iter().map(|name| (name, None)));
        let users = unique(request.put_users.into_iter().map(v1::User::into_entry))?;
        change.users.extend(users.into_iter().map(|(address, user)| (address, Some(user))));
        let groups = unique(request.put_groups.into_iter().map(v1::Group::into_entry))?;
        change.groups.extend(groups.into_iter().map(|(name, group)| (name, Some(group))));
        for edit in request.edit_groups {
            let stored = || self.groups.get(&edit.name).map(|group| Group::clone(group));
            let group = change.groups.entry(edit.name.clone()).or_insert_with(stored);
            edit_group(group.as_mut().ok_or_else(|| no_such_group(&edit.name))?, edit)?;
        }

        change.users.retain(|address, user| user.as_ref() != self.users.get(address));
        change.groups.retain(|name, group| group.as_ref() != self.groups.get(name).map(|group| &**group));
        change
            .groups
            .iter()
            .filter_map(|(name, group)| Some((name, group.as_ref()?)))
            .try_for_each(check_group)?;
        fits("users", &self.users, &change.users, MAX_USERS)?;
        fits("groups", &self.groups, &change.groups, MAX_GROUPS)?;
        Ok(change)
    }

    fn apply(&mut self, change: Change) {
        fn apply<T, S: From<T>>(entries: &mut BTreeMap<String, S>, change: BTreeMap<String, Option<T>>) {
            for (key, value) in change {
                match value {
                    Some(value) => entries.insert(key, value.into()),
                    None => entries.remove(&key),
                };
            }
        }
        apply(&mut self.users, change.users);
        apply(&mut self.groups, change.groups);
    }
}

fn edit_group(group: &mut Group, edit: GroupEdit) -> Result<(), Status> {
    if let Some(settings) = edit.settings {
        group.settings = settings.for_group()?;
    }
    group.open = edit.open.unwrap_or(group.open);
    for address in &edit.delete_members {
        check::user(address)?;
        group.members.remove(address);
    }
    group.members.extend(unique(edit.put_members.into_iter().map(v1::Member::into_entry))?);
    Ok(())
}

fn check_group((name, group): (&String, &Group)) -> Result<(), Status> {
    if group.members.len() > MAX_MEMBERS {
        return Err(Status::resource_exhausted(format!(
            "group {name:?} would have more than {MAX_MEMBERS} members"
        )));
    }
    let mut holders = HashMap::new();
    for (address, code) in group.members.iter().filter_map(|(address, member)| Some((address, member.code?)))
    {
        if let Some(other) = holders.insert(code, address) {
            return Err(Status::invalid_argument(format!(
                "group {name:?}: {other} and {address} both have code {code}"
            )));
        }
    }
    Ok(())
}

fn fits<S, T>(
    what: &str,
    entries: &BTreeMap<String, S>,
    change: &BTreeMap<String, Option<T>>,
    max: usize,
) -> Result<(), Status> {
    let replaced = change.keys().filter(|key| entries.contains_key(*key)).count();
    match entries.len() - replaced + change.values().flatten().count() {
        count if count > max => {
            Err(Status::resource_exhausted(format!("the directory would have more than {max} {what}")))
        }
        _ => Ok(()),
    }
}
