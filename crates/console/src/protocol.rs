//! What the page sends over its WebSocket, as JSON. Page and console are always of one release.

use serde::Deserialize;
use serde_json::Value;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

/// The largest picture or file, in either direction.
pub(crate) const MAX_FILE: usize = 8 << 20;

/// Comes first.
#[derive(Deserialize)]
pub(crate) struct Greeting {
    pub(crate) token: Option<String>,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(crate) enum Request {
    /// A method of the public API, such as `Sessions/GetSession`. Each reply comes as `item`, and then `done`.
    Call {
        id: u32,
        method: String,
        body: Value,
    },
    Cancel {
        id: u32,
    },
    /// Begins the voice connection, or replaces it.
    Offer {
        sdp: String,
    },
    /// Begins a stay in a group, or replaces it.
    Join {
        group: String,
        #[serde(flatten)]
        joining: Joining,
    },
    Leave {
        group: String,
    },
    Prefer {
        primary: Option<String>,
        locked: Option<String>,
    },
    Act {
        group: String,
        action: Action,
    },
}

#[derive(Deserialize)]
pub(crate) struct Joining {
    pub(crate) user: String,
    pub(crate) nick: String,
    /// The id of the session whose invitation it accepts, in decimal.
    pub(crate) session: Option<String>,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(crate) enum Action {
    Press {
        emergency: bool,
    },
    Release,
    Send {
        id: u32,
        content: Content,
    },
    /// Offers to be the moderator, or no longer.
    Moderate {
        on: bool,
    },
    Decide {
        user: String,
        grant: bool,
    },
}

#[derive(Deserialize)]
#[serde(untagged)]
pub(crate) enum Content {
    Text {
        text: String,
    },
    /// In base64.
    File {
        name: String,
        kind: String,
        data: String,
    },
}

/// The way to the page.
#[derive(Clone)]
pub(crate) struct Page {
    pub(crate) news: mpsc::Sender<Value>,
    pub(crate) bulk: mpsc::Sender<String>,
    pub(crate) closed: CancellationToken,
}

impl Page {
    /// Voice must not wait for a page that is behind, so that is closed. It then starts afresh.
    pub(crate) fn tell(&self, news: Value) {
        if self.news.try_send(news).is_err() {
            self.closed.cancel();
        }
    }

    /// For what is large or may wait.
    pub(crate) async fn tell_in_turn(&self, news: Value) {
        drop(self.bulk.send(news.to_string()).await);
    }
}
