//! The backend of `talkburst up` without Redis.

use std::collections::HashMap;

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::backend::{Backend, Change, Text};
use crate::{Error, Lease};

#[derive(Default)]
pub(crate) struct Memory {
    sessions: Mutex<HashMap<String, (Lease, Text)>>,
}

#[async_trait]
impl Backend for Memory {
    async fn ping(&self) -> Result<(), Error> {
        Ok(())
    }

    async fn names(&self) -> Result<Vec<String>, Error> {
        Ok(self.sessions.lock().keys().cloned().collect())
    }

    async fn insert(&self, lease: &Lease, text: Text) -> Result<bool, Error> {
        let mut sessions = self.sessions.lock();
        let free = !sessions.contains_key(&lease.name);
        if free {
            sessions.insert(lease.name.clone(), (lease.clone(), text));
        }
        Ok(free)
    }

    async fn claim(&self, name: &str) -> Result<Option<(u64, Text)>, Error> {
        Ok(self.sessions.lock().get_mut(name).map(|(lease, text)| {
            lease.epoch += 1;
            (lease.epoch, text.clone())
        }))
    }

    async fn write(&self, lease: &Lease, change: Change) -> Result<(), Error> {
        let mut sessions = self.sessions.lock();
        let (current, stored) = sessions.get_mut(&lease.name).ok_or(Error::Missing)?;
        if current != lease {
            return Err(Error::Fenced);
        }
        match change {
            Change::Participant { session, id, text } => {
                stored.session = session;
                match text {
                    Some(text) => stored.participants.insert(id, text),
                    None => stored.participants.remove(&id),
                };
            }
            Change::Floors(floors) => stored.floors = floors,
            Change::Delete => drop(sessions.remove(&lease.name)),
        }
        Ok(())
    }
}
