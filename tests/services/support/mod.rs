mod audience;
mod content;
mod crowd;
mod near;
mod peer;
mod process;
mod server;
mod texter;
mod tools;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use audience::*;
pub use content::*;
pub use crowd::*;
pub use near::*;
pub use peer::*;
pub use process::*;
pub use server::*;
pub use texter::*;
pub use tools::*;

/// How long anything that must happen may take. No test waits this long unless it fails.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> =
        LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
    RUNTIME.block_on(async { tokio::time::timeout(2 * PATIENCE, future).await.expect("it never finished") })
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

pub fn uri(user: &str) -> String {
    format!("sip:{user}@example.com")
}

/// Makes one call, without retries: of the `Sessions` service, unless another is named.
macro_rules! rpc {
    ($server:expr, $method:ident, $($request:tt)*) => { rpc!($server, sessions.$method, $($request)*) };
    ($server:expr, $service:ident.$method:ident, $request:ident { $($field:ident: $value:expr),* $(,)? }) => {{
        #[allow(clippy::needless_update)]
        let request = talkburst_client::v1::$request { $($field: $value.into(),)* ..Default::default() };
        $crate::support::block_on(async { $server.client.$service().$method(request).await }).map(tonic::Response::into_inner)
    }};
}
pub(crate) use rpc;
