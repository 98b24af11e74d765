//! Users and groups. Each instance has them all in memory, and a revision tells it when to look again.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use talkburst_machines::Time;
use talkburst_machines::controlling::{Group, User};

use crate::backend::Entries;
use crate::{Error, Store, epoch_at, format};

/// The most entries that a change may have and be logged. After a larger one, each instance reads everything.
const MAX_LOGGED: usize = 1000;

/// Users by address and groups by name. In a change, `None` removes an entry.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Directory {
    /// The users.
    pub users: BTreeMap<String, Option<User>>,
    /// The groups.
    pub groups: BTreeMap<String, Option<Group>>,
}

/// Which users and groups have changed from one revision to the next.
#[derive(Serialize, Deserialize)]
struct Logged {
    from: u64,
    to: u64,
    keys: [Vec<String>; 2],
}

/// It fails on any entry that cannot be read, since a missing group would be an open one.
fn read([users, groups]: [Entries; 2]) -> Result<Directory, Error> {
    fn each<T: DeserializeOwned>(entries: Entries) -> Result<BTreeMap<String, Option<T>>, Error> {
        let read = |(key, text): (String, Option<String>)| {
            let value = text.map(|text| format::read(&key, &text)).transpose()?;
            Ok((key, value))
        };
        entries.into_iter().map(read).collect()
    }
    Ok(Directory { users: each(users)?, groups: each(groups)? })
}

fn write(change: &Directory) -> [Entries; 2] {
    fn each(entries: &BTreeMap<String, Option<impl Serialize>>) -> Entries {
        entries.iter().map(|(key, value)| (key.clone(), value.as_ref().map(format::write))).collect()
    }
    [each(&change.users), each(&change.groups)]
}

impl Store {
    /// It rises with each change, and is at least the time of that in milliseconds. Before the first it is 0.
    pub async fn directory_revision(&self) -> Result<u64, Error> {
        self.backend.directory_revision().await
    }

    /// The whole directory. It is of this revision, with perhaps a part of a later one.
    pub async fn directory(&self) -> Result<(u64, Directory), Error> {
        Ok((self.directory_revision().await?, read(self.backend.directory(None).await?)?))
    }

    /// The same for only the entries that have changed since a revision, if those are known.
    pub async fn directory_since(&self, from: u64) -> Result<Option<(u64, Directory)>, Error> {
        let (mut revision, mut keys, mut is_known) = (from, <[Vec<String>; 2]>::default(), false);
        for text in self.backend.directory_log().await? {
            let logged: Logged = format::read("the directory's log", &text)?;
            if logged.from == revision {
                (revision, is_known) = (logged.to, true);
                keys.iter_mut().zip(logged.keys).for_each(|(all, more)| all.extend(more));
            }
        }
        Ok(if is_known { Some((revision, read(self.backend.directory(Some(&keys)).await?)?)) } else { None })
    }

    /// Changes these entries all at once and returns the new revision, unless the directory is no longer at `from`.
    pub async fn edit_directory(&self, from: u64, change: &Directory) -> Result<Option<u64>, Error> {
        let (to, change) = (epoch_at(Time::now()).max(from + 1), write(change));
        let keys = (change[0].len() + change[1].len() <= MAX_LOGGED)
            .then(|| change.each_ref().map(|entries| entries.keys().cloned().collect()));
        let logged = keys.map(|keys| format::write(&Logged { from, to, keys }));
        Ok(self.writer().await?.edit_directory((from, to), change, logged).await?.then_some(to))
    }

    /// Brings a directory that has fallen back to `from` up to `to` again. Returns false if it is no longer at `from`.
    pub async fn restore_directory(&self, (from, to): (u64, u64), change: &Directory) -> Result<bool, Error> {
        self.writer().await?.edit_directory((from, to), write(change), None).await
    }
}
