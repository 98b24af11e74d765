//! What a Participating Function keeps. An exchange is stored as a session is, with users for participants.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;
use talkburst_machines::Time;

use crate::backend::{Change, Text};
use crate::{Error, Lease, Node, Store, format};

impl Store {
    /// Stores a whole exchange over whatever is there, unless that has a later owner.
    pub async fn restore_exchange(
        &self,
        lease: &Lease,
        record: &impl Serialize,
        users: &BTreeMap<u32, impl Serialize>,
    ) -> Result<(), Error> {
        let participants = users.iter().map(|(&id, user)| (id, format::write(user))).collect();
        let text = Text { session: format::write(record), floors: String::new(), participants };
        self.writer().await?.insert(lease, self.node(), text, true).await?.then_some(()).ok_or(Error::Fenced)
    }

    /// Takes an exchange over, if it is still that owner's.
    pub async fn claim_exchange<R: DeserializeOwned, U: DeserializeOwned>(
        &self,
        name: &str,
        from: Node,
    ) -> Result<Option<(Lease, R, BTreeMap<u32, U>)>, Error> {
        let Some((lease, text)) = self.claim_text(name, from, Time::now()).await? else { return Ok(None) };
        let users = text.participants.iter().map(|(&id, user)| Ok((id, format::read(name, user)?)));
        Ok(Some((lease, format::read(name, &text.session)?, users.collect::<Result<_, Error>>()?)))
    }

    /// Stores or removes one user of an exchange.
    pub async fn write_user(
        &self,
        lease: &Lease,
        record: &impl Serialize,
        id: u32,
        user: Option<&impl Serialize>,
    ) -> Result<(), Error> {
        let change =
            Change::Participant { session: format::write(record), id, text: user.map(format::write) };
        self.writer().await?.write(lease, change).await
    }

    /// The name of the exchange that a user is in, or was.
    pub async fn home(&self, user: &str) -> Result<Option<String>, Error> {
        self.backend.home(user).await
    }

    /// Changes that, if it is `from`. Returns whether it is `to` now.
    pub async fn move_home(&self, user: &str, from: Option<&str>, to: Option<&str>) -> Result<bool, Error> {
        self.writer().await?.move_home(user, from.unwrap_or_default(), to.unwrap_or_default()).await
    }
}
