//! The backend of `talkburst up` without Redis.

use std::collections::HashMap;

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::backend::{Backend, Change, Entries, Text};
use crate::{Error, Lease};

#[derive(Default)]
pub(crate) struct Memory {
    sessions: Mutex<HashMap<String, (Lease, Text)>>,
    directory: Mutex<[Entries; 2]>,
}

#[async_trait]
impl Backend for Memory {
    async fn ping(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Nobody shares this store, so it is always free.
    async fn leader(&self) -> Result<String, Error> {
        Ok("0 free".to_owned())
    }

    async fn set_leader(&self, _: u64, _: &str, _: Option<&str>) -> Result<bool, Error> {
        Ok(true)
    }

    async fn directory(&self) -> Result<[Entries; 2], Error> {
        Ok(self.directory.lock().clone())
    }

    async fn edit_directory(&self, change: [Entries; 2]) -> Result<(), Error> {
        for (stored, changed) in self.directory.lock().iter_mut().zip(change) {
            for (key, text) in changed {
                if text.is_some() {
                    stored.insert(key, text)
                } else {
                    stored.remove(&key)
                };
            }
        }
        Ok(())
    }

    async fn names(&self) -> Result<Vec<String>, Error> {
        Ok(self.sessions.lock().keys().cloned().collect())
    }

    fn disruptions(&self) -> u64 {
        0
    }

    async fn insert(&self, lease: &Lease, text: Text, replace: bool) -> Result<bool, Error> {
        let mut sessions = self.sessions.lock();
        let free = sessions.get(&lease.name).is_none_or(|stored| replace && stored.0.epoch <= lease.epoch);
        if free {
            sessions.insert(lease.name.clone(), (lease.clone(), text));
        }
        Ok(free)
    }

    async fn claim(&self, name: &str, at_least: u64) -> Result<Option<(u64, Text)>, Error> {
        Ok(self.sessions.lock().get_mut(name).map(|(lease, text)| {
            lease.epoch = at_least.max(lease.epoch + 1);
            (lease.epoch, text.clone())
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
