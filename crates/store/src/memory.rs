//! The backend of `talkburst up` without Redis.

use std::collections::HashMap;

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::backend::{Backend, Change, Entries, Roll, Text};
use crate::{Error, Lease, Node};

#[derive(Default)]
pub(crate) struct Memory {
    sessions: Mutex<HashMap<String, (Lease, Text)>>,
    /// With its revision.
    directory: Mutex<(u64, [Entries; 2])>,
    /// The one instance that uses it, and so owns everything.
    user: Mutex<Node>,
}

#[async_trait]
impl Backend for Memory {
    async fn ping(&self) -> Result<(), Error> {
        Ok(())
    }

    async fn beat(
        &self,
        node: Node,
        _: &str,
        entries: &[String; 2],
        _: &[Node],
    ) -> Result<Option<Roll>, Error> {
        Ok(Some(Roll { entries: [(node, entries[0].clone())].into(), ..Roll::default() }))
    }

    async fn bury(&self, _: Node, _: Option<&str>) -> Result<bool, Error> {
        Ok(true)
    }

    async fn owner(&self, name: &str) -> Result<Option<Node>, Error> {
        Ok(self.sessions.lock().contains_key(name).then(|| *self.user.lock()))
    }

    /// No other instance would ask.
    async fn home(&self, _: &str) -> Result<Option<String>, Error> {
        Ok(None)
    }

    async fn move_home(&self, _: &str, _: &str, _: &str) -> Result<bool, Error> {
        Ok(true)
    }

    async fn directory_revision(&self) -> Result<u64, Error> {
        Ok(self.directory.lock().0)
    }

    async fn directory(&self, _: Option<&[Vec<String>; 2]>) -> Result<[Entries; 2], Error> {
        Ok(self.directory.lock().1.clone())
    }

    async fn directory_log(&self) -> Result<Vec<String>, Error> {
        Ok(Vec::new())
    }

    async fn edit_directory(
        &self,
        (from, to): (u64, u64),
        change: [Entries; 2],
        _: Option<String>,
    ) -> Result<bool, Error> {
        let (revision, directory) = &mut *self.directory.lock();
        if *revision != from {
            return Ok(false);
        }
        *revision = to;
        for (stored, changed) in directory.iter_mut().zip(change) {
            for (key, text) in changed {
                if text.is_some() {
                    stored.insert(key, text)
                } else {
                    stored.remove(&key)
                };
            }
        }
        Ok(true)
    }

    async fn names(&self) -> Result<Vec<String>, Error> {
        Ok(self.sessions.lock().keys().cloned().collect())
    }

    fn disruptions(&self) -> u64 {
        0
    }

    async fn insert(&self, lease: &Lease, owner: Node, text: Text, replace: bool) -> Result<bool, Error> {
        *self.user.lock() = owner;
        let mut sessions = self.sessions.lock();
        let free = sessions.get(&lease.name).is_none_or(|stored| replace && stored.0.epoch <= lease.epoch);
        if free {
            sessions.insert(lease.name.clone(), (lease.clone(), text));
        }
        Ok(free)
    }

    async fn claim(
        &self,
        name: &str,
        (from, _): (Node, Node),
        at_least: u64,
    ) -> Result<Option<(Lease, Text)>, Error> {
        Ok(self.sessions.lock().get_mut(name).filter(|_| from == *self.user.lock()).map(|(lease, text)| {
            lease.epoch = at_least.max(lease.epoch + 1);
            (lease.clone(), text.clone())
        }))
    }

    async fn write(&self, lease: &Lease, change: Change) -> Result<(), Error> {
        let mut sessions = self.sessions.lock();
        let stored = match sessions.get_mut(&lease.name) {
            Some((current, _)) if current.epoch > lease.epoch => return Err(Error::Fenced),
            Some((current, stored)) if current == lease || matches!(change, Change::Delete) => stored,
            None if matches!(change, Change::Delete) => return Ok(()),
            _ => return Err(Error::Missing),
        };
        match change {
            Change::Participant { session, id, text } => {
                stored.session = session;
                match text {
                    Some(text) => stored.participants.insert(id, text),
                    None => stored.participants.remove(&id),
                };
            }
            Change::Session(session) => stored.session = session,
            Change::Floors(floors) => stored.floors = floors,
            Change::Delete => drop(sessions.remove(&lease.name)),
        }
        Ok(())
    }
}
