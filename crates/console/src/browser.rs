//! One open page: its calls to the API, its groups and its voice. They all end with its socket.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::ws::{Message, WebSocket};
use serde_json::{Value, json};
use talkburst_client::{Client, Error, v1};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::task::AbortOnDropHandle;

use crate::Console;
use crate::channel::{self, Order};
use crate::listener::Reached;
use crate::protocol::{Action, Greeting, Page, Request};
use crate::voice::{Heard, Voice};

const MAX_GROUPS: usize = 8;
const MAX_CALLS: usize = 32;
/// How much may wait for the page, for one of its groups, and for its voice connection.
const QUEUE: usize = 256;
const PING_INTERVAL: Duration = Duration::from_millis(500);
/// How long a page may be silent before it loses the floor, and before it is closed.
const SILENCE: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(15));

struct Browser {
    client: Client,
    page: Page,
    voice: Voice,
    heard: mpsc::Sender<Heard>,
    groups: HashMap<String, (mpsc::Sender<Order>, JoinHandle<()>)>,
    /// The group whose key was pressed last.
    talking: Option<String>,
    calls: HashMap<u32, AbortOnDropHandle<()>>,
}

async fn send(socket: &mut WebSocket, message: Message) -> bool {
    matches!(tokio::time::timeout(SILENCE.1, socket.send(message)).await, Ok(Ok(())))
}

fn json_message(news: &Value) -> Message {
    Message::text(news.to_string())
}

async fn sign_in(console: &Console, greeting: Greeting) -> Result<Client, Error> {
    let client = (console.connect)(greeting.token.as_deref())?;
    client
        .call(v1::DescribeServerRequest {}, |api, m| async move { api.sessions().describe_server(m).await })
        .await?;
    Ok(client)
}

pub(crate) async fn serve(console: Arc<Console>, mut socket: WebSocket, Reached(reached): Reached) {
    let stop = console.process.stopping();
    let Some(Ok(Some(Ok(Message::Text(text))))) =
        stop.run_until_cancelled(tokio::time::timeout(SILENCE.1, socket.recv())).await
    else {
        return;
    };
    let Ok(greeting) = serde_json::from_str(&text) else { return };
    let client = match sign_in(&console, greeting).await {
        Ok(client) => client,
        Err(error) => {
            let refusal = json!({ "type": "refused", "error": error.to_string(), "needsToken": error.code() == Some(tonic::Code::Unauthenticated) });
            send(&mut socket, json_message(&refusal)).await;
            return;
        }
    };
    let ((news, queue), (heard, media)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
    let page = Page { news, closed: stop.child_token() };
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
        talking: None,
        calls: HashMap::new(),
    };
    page.closed.run_until_cancelled(browser.run(socket, queue, media)).await;
    page.closed.cancel();
    for task in Vec::from_iter(browser.groups.drain().map(|group| group.1.1)) {
        drop(task.await);
    }
}

impl Browser {
    async fn run(
        &mut self,
        mut socket: WebSocket,
        mut news: mpsc::Receiver<Value>,
        mut media: mpsc::Receiver<Heard>,
    ) {
        let (mut pings, mut last_heard) = (tokio::time::interval(PING_INTERVAL), Instant::now());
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
                Some(news) = news.recv() => send(&mut socket, json_message(&news)).await,
                message = socket.recv() => {
                    last_heard = Instant::now();
                    match message {
                        Some(Ok(Message::Text(text))) => self.take(&text),
                        Some(Ok(Message::Ping(_) | Message::Pong(_))) => true,
                        _ => false,
                    }
                }
                _ = pings.tick() => {
                    if last_heard.elapsed() >= SILENCE.0 {
                        self.let_go();
                    }
                    last_heard.elapsed() < SILENCE.1 && send(&mut socket, Message::Ping(Default::default())).await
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
        self.talking.take().into_iter().for_each(|group| self.order(&group, Order::Act(Action::Release)));
    }

    /// Returns whether it was understood.
    fn take(&mut self, text: &str) -> bool {
        let Ok(request) = serde_json::from_str(text) else { return false };
        match request {
            Request::Call { id, method, body } => {
                self.calls.retain(|_, call| !call.is_finished());
                if self.calls.len() >= MAX_CALLS {
                    self.page.tell(json!({ "type": "done", "id": id, "error": format!("{MAX_CALLS} calls are under way already") }));
                } else {
                    let call = crate::calls::call(self.client.clone(), self.page.clone(), id, method, body);
                    self.calls.insert(id, AbortOnDropHandle::new(tokio::spawn(call)));
                }
            }
            Request::Cancel { id } => drop(self.calls.remove(&id)),
            Request::Offer { sdp } => self.page.tell(match self.voice.connect(&sdp) {
                Ok(sdp) => json!({ "type": "answer", "sdp": sdp }),
                Err(error) => json!({ "type": "answer", "error": format!("{error:#}") }),
            }),
            Request::Join { group, user, nick } => self.join(group, user, nick),
            Request::Leave { group } => self.order(&group, Order::Leave),
            Request::Prefer { primary, locked } => self.voice.prefer(primary, locked),
            Request::Act { group, action } => {
                if matches!(action, Action::Press { .. }) && self.talking.as_ref() != Some(&group) {
                    self.let_go();
                    self.talking = Some(group.clone());
                }
                self.order(&group, Order::Act(action));
            }
        }
        true
    }

    fn join(&mut self, group: String, user: String, nick: String) {
        self.groups.retain(|_, group| !group.1.is_finished());
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(&group) {
            return self.page.tell(json!({ "type": "left", "group": group, "error": format!("a page monitors {MAX_GROUPS} groups at most") }));
        }
        let ((orders, queue), earlier) =
            (mpsc::channel(QUEUE), self.groups.remove(&group).map(|earlier| earlier.1));
        let stay = channel::run(
            self.client.clone(),
            (group.clone(), user, nick),
            self.page.clone(),
            self.heard.clone(),
            queue,
        );
        let task = tokio::spawn(async move {
            if let Some(earlier) = earlier {
                drop(earlier.await);
            }
            stay.await;
        });
        self.groups.insert(group, (orders, task));
    }
}
