//! The public services.

mod cluster;
mod directory;
mod sessions;

use std::sync::Arc;

use talkburst_service::{grpc, trace};
use tonic::{Request, Response, Status};

use crate::Registry;

#[derive(Clone)]
pub(crate) struct Api(pub(crate) Arc<Registry>);

type Reply<T> = Result<Response<T>, Status>;

impl Api {
    /// Runs a change in a task of its own, so that a caller who gives up cannot leave it half done.
    async fn change<M, T: Send + 'static, F: Future<Output = Result<T, Status>> + Send + 'static>(
        &self,
        request: Request<M>,
        change: impl FnOnce(Arc<Registry>, M) -> F,
    ) -> Reply<T> {
        let allowed = grpc::time_allowed(&request);
        let task = trace::spawn(change(self.0.clone(), request.into_inner()));
        grpc::within(allowed, async { task.await.map_err(|error| Status::internal(error.to_string()))? })
            .await
            .map(Response::new)
    }
}

/// One page and the token of the next. `fetch` gets up to so many items, and `key` gives an item's place in the order.
fn page<T>(size: u32, fetch: impl FnOnce(usize) -> Vec<T>, key: impl Fn(&T) -> &String) -> (Vec<T>, String) {
    let size = talkburst_api::page_size(size);
    let mut items = fetch(size + 1);
    let token = items.get(size).map(|_| key(&items[size - 1]).clone()).unwrap_or_default();
    items.truncate(size);
    (items, token)
}
