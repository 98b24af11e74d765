//! Which instance has a user. All of a user's lines are in one exchange, since it hears one of them at a time (7.5).

use talkburst_store::{Error, Node, Store, Whereabouts};
use tonic::Status;

use super::{Exchange, Hub};
use crate::upstream::Upstream;

pub(crate) enum Home {
    Here,
    Nowhere,
    Elsewhere(Upstream),
    /// Its instance is gone, and no other has taken over yet.
    Orphaned,
}

fn unavailable(error: Error) -> Status {
    Status::unavailable(error.to_string())
}

impl Hub {
    pub(crate) async fn home(&self, user: &str) -> Result<Home, Status> {
        let owner = match self.store.as_ref().filter(|store| !self.serves(user) && !store.is_alone()) {
            Some(store) => self.stored_home(store, user).await.map_err(unavailable)?.1,
            None => None,
        };
        Ok(match owner {
            _ if self.serves(user) => Home::Here,
            Some(node) => self.peer(node).map_or(Home::Orphaned, Home::Elsewhere),
            None => Home::Nowhere,
        })
    }

    /// The exchange that the store names for a user, and its owner if that is another instance.
    async fn stored_home(&self, store: &Store, user: &str) -> Result<(Option<String>, Option<Node>), Error> {
        let mut name = store.home(user).await?;
        if name.is_none() && !store.is_settled() {
            store.settled().await?;
            name = store.home(user).await?;
        }
        let whereabouts =
            match name.as_deref().filter(|name| !self.contents.lock().exchanges.contains_key(*name)) {
                Some(name) => store.locate(name).await?,
                None => Whereabouts::Nowhere,
            };
        Ok((name, if let Whereabouts::With(node) = whereabouts { Some(node) } else { None }))
    }

    pub(crate) fn peers(&self) -> Vec<Upstream> {
        self.store.iter().flat_map(Store::peers).filter_map(|peer| self.peer(peer.0)).collect()
    }

    fn peer(&self, node: Node) -> Option<Upstream> {
        let (_, address) = self.store.as_ref()?.peers().into_iter().find(|peer| peer.0 == node)?;
        let mut peers = self.peers.lock();
        if let Some(peer) = peers.get(&node) {
            return Some(peer.clone());
        }
        let peer = Upstream::new(
            "the participating instance",
            &address,
            self.process.channel("--peer-address", &address).ok()?,
        );
        Some(peers.entry(node).or_insert(peer).clone())
    }

    pub(super) async fn claim_home(&self, user: &str, exchange: &Exchange) -> Result<(), Status> {
        let Some(store) = &self.store else { return Ok(()) };
        let claiming = async {
            exchange.store_if_behind(store).await?;
            let (name, owner) = self.stored_home(store, user).await?;
            Ok(owner.is_none() && store.move_home(user, name.as_deref(), Some(&exchange.lease.name)).await?)
        };
        match claiming.await {
            Ok(true) => Ok(()),
            Ok(false) => Err(talkburst_service::grpc::refer(
                Status::unavailable(format!("another participating instance has {user}")),
                0,
            )),
            // No other instance can have the user, and it is written back later.
            Err(_) if store.is_alone() => Ok(()),
            Err(error) => Err(unavailable(error)),
        }
    }

    /// If this fails, the user's next call comes here and puts it right.
    pub(super) async fn give_up_home(&self, user: &str, exchange: &Exchange) {
        if let Some(store) = &self.store {
            drop(store.move_home(user, Some(&exchange.lease.name), None).await);
        }
    }
}
