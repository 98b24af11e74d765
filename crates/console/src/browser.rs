//! One open page: its calls to the API, its groups and its voice. They all end with its socket.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::ws::WebSocket;
use serde_json::json;
use talkburst_client::{Client, Error, v1};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use crate::Console;
use crate::channel::{self, Order};
use crate::listener::Reached;
use crate::outlet::Outlet;
use crate::protocol::{Action, Greeting, Joining, Page, Request};
use crate::socket::{self, Input, MAX_PIECE, PATIENCE, Reader};
use crate::voice::{Heard, Voice};

const MAX_GROUPS: usize = 8;
const MAX_CALLS: usize = 32;
/// How much may wait for the page, for one of its groups, and for its voice connection.
const QUEUE: usize = 256;
/// How many files and replies to calls may wait for the page in memory.
const BULK: usize = 2;
/// The octets of the page's requests that may be under way.
const MAX_UNDER_WAY: usize = 32 << 20;
/// How long a page may be silent before it loses the floor, and how often that is looked at.
const SILENCE: (Duration, Duration) = (Duration::from_secs(2), Duration::from_millis(500));

struct Browser {
    client: Client,
    page: Page,
    voice: Voice,
    heard: mpsc::Sender<Heard>,
    /// Each with whether the page has left it. Its task is kept, so that a later join follows the departure.
    groups: HashMap<String, (mpsc::Sender<Order>, bool)>,
    stays: TaskTracker,
    /// The group whose key was pressed last.
    talking: Option<String>,
    calls: HashMap<u32, AbortOnDropHandle<()>>,
    /// What is left of [`MAX_UNDER_WAY`].
    room: Arc<Semaphore>,
}

async fn sign_in(console: &Console, greeting: Greeting) -> Result<Client, Error> {
    let client = (console.connect)(greeting.token.as_deref())?;
    client
        .call(v1::DescribeServerRequest {}, |api, m| async move { api.sessions().describe_server(m).await })
        .await?;
    Ok(client)
}

pub(crate) async fn serve(console: Arc<Console>, socket: WebSocket, Reached(reached): Reached) {
    let (stop, (mut writer, mut reader)) = (console.process.stopping(), socket::split(socket));
    let Some(Ok(Input::Whole(text))) =
        stop.run_until_cancelled(tokio::time::timeout(PATIENCE, reader.next())).await
    else {
        return;
    };
    let Ok(greeting) = serde_json::from_slice(&text) else { return };
    let client = match sign_in(&console, greeting).await {
        Ok(client) => client,
        Err(error) => {
            let refusal = json!({ "type": "refused", "error": error.to_string(), "needsToken": error.code() == Some(tonic::Code::Unauthenticated) });
            writer.tell(&refusal).await;
            return;
        }
    };
    let ((news, urgent), (bulk, large), (heard, media)) =
        (mpsc::channel(QUEUE), mpsc::channel(BULK), mpsc::channel(QUEUE));
    let page = Page { news, bulk, closed: stop.child_token() };
    page.tell(json!({ "type": "welcome" }));
    let address =
        SocketAddr::new(console.options.console_ip.unwrap_or(reached.ip().to_canonical()), reached.port());
    let voice = Voice::new(console.port.clone(), address, page.clone());
    let mut browser = Browser {
        client,
        page: page.clone(),
        voice,
        heard,
        groups: HashMap::new(),
        stays: TaskTracker::new(),
        talking: None,
        calls: HashMap::new(),
        room: Semaphore::new(MAX_UNDER_WAY).into(),
    };
    tokio::select! {
        () = page.closed.cancelled() => {}
        () = browser.run(reader, media) => {}
        _ = writer.run(urgent, large) => {}
    }
    page.closed.cancel();
    browser.groups.clear();
    browser.stays.close();
    browser.stays.wait().await;
}

impl Browser {
    async fn run(&mut self, mut reader: Reader, mut media: mpsc::Receiver<Heard>) {
        let (mut checks, mut last_heard) = (tokio::time::interval(SILENCE.1), Instant::now());
        loop {
            let is_open = tokio::select! {
                Some(heard) = media.recv() => {
                    self.voice.play(heard);
                    true
                }
                speech = self.voice.next() => {
                    self.talking.iter().for_each(|group| self.order(group, Order::Speech(speech.clone())));
                    true
                }
                input = reader.next() => {
                    last_heard = Instant::now();
                    match input {
                        Input::Whole(text) => self.take(&text),
                        Input::Sign => true,
                        Input::End => false,
                    }
                }
                _ = checks.tick() => {
                    if last_heard.elapsed() >= SILENCE.0 {
                        self.let_go();
                    }
                    last_heard.elapsed() < PATIENCE
                }
            };
            if !is_open {
                return;
            }
        }
    }

    /// Speech may be lost. If anything else is, the page starts afresh.
    fn order(&self, group: &str, order: Order) {
        let Some((orders, _)) = self.groups.get(group) else { return };
        let is_speech = matches!(order, Order::Speech(_));
        if (!is_speech || orders.capacity() > QUEUE / 2)
            && matches!(orders.try_send(order), Err(mpsc::error::TrySendError::Full(_)))
        {
            self.page.closed.cancel();
        }
    }

    fn let_go(&mut self) {
        self.talking
            .take()
            .into_iter()
            .for_each(|group| self.order(&group, Order::Act(Action::Release, None)));
    }

    /// Returns whether it was understood.
    fn take(&mut self, text: &[u8]) -> bool {
        let Ok(request) = serde_json::from_slice(text) else { return false };
        let room = self.room.clone().try_acquire_many_owned(text.len() as u32).ok();
        let busy = "too much is under way already; try again in a moment";
        match request {
            Request::Call { id, method, body } => {
                self.calls.retain(|_, call| !call.is_finished());
                if self.calls.len() >= MAX_CALLS || room.is_none() {
                    self.page.tell(json!({ "type": "done", "id": id, "error": busy }));
                } else {
                    let call = crate::calls::call(self.client.clone(), self.page.clone(), id, method, body);
                    let call = async move { (call.await, room).0 };
                    self.calls.insert(id, AbortOnDropHandle::new(tokio::spawn(call)));
                }
            }
            Request::Act { group, action: action @ Action::Send { id, .. } } => match room {
                Some(room) => self.order(&group, Order::Act(action, Some(room))),
                None => self.page.tell(json!({ "type": "report", "group": group, "id": id, "error": busy })),
            },
            _ if text.len() > MAX_PIECE => return false,
            Request::Cancel { id } => drop(self.calls.remove(&id)),
            Request::Offer { sdp } => self.page.tell(match self.voice.connect(&sdp) {
                Ok(sdp) => json!({ "type": "answer", "sdp": sdp }),
                Err(error) => json!({ "type": "answer", "error": format!("{error:#}") }),
            }),
            Request::Join { group, joining } => self.join(group, joining),
            Request::Leave { group } => {
                self.order(&group, Order::Leave);
                self.groups.entry(group).and_modify(|group| group.1 = true);
            }
            Request::Prefer { primary, locked } => self.voice.prefer(primary, locked),
            Request::Act { group, action } => {
                if matches!(action, Action::Press { .. }) && self.talking.as_ref() != Some(&group) {
                    self.let_go();
                    self.talking = Some(group.clone());
                }
                self.order(&group, Order::Act(action, None));
            }
        }
        true
    }

    fn join(&mut self, group: String, joining: Joining) {
        let others = self.groups.iter().filter(|(name, (_, has_left))| !has_left && **name != group).count();
        // Those that it has left take a moment to end.
        if others >= MAX_GROUPS || (self.stays.len() >= 4 * MAX_GROUPS && !self.groups.contains_key(&group)) {
            return self.page.tell(json!({ "type": "left", "group": group, "error": format!("a page monitors {MAX_GROUPS} groups at most") }));
        }
        if self.groups.len() > MAX_GROUPS {
            self.groups.retain(|name, (_, has_left)| !*has_left || *name == group);
        }
        let begin = || {
            let ((orders, queue), outlet) =
                (mpsc::channel(QUEUE), Outlet::new(&group, self.page.clone(), self.heard.clone()));
            self.stays.spawn(channel::run(self.client.clone(), outlet, queue));
            (orders, false)
        };
        self.groups.entry(group.clone()).or_insert_with(begin).1 = false;
        self.order(&group, Order::Join(joining));
    }
}
