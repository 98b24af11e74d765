//! What keeps a Pre-established Session going: it reads the socket, and acknowledges whether or not anyone waits.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use talkburst_api::v1::{self, pre_established_event::Kind, session_event::released::Reason};
use talkburst_machines::client::{CallNews, Endpoint, PreEstablished};
use talkburst_machines::participating::address::{Identity, reason_text};
use talkburst_machines::{Time, Timers};
use talkburst_wire::Ssrc;
use talkburst_wire::mbcp::{AckReason, Connect, Setup};
use talkburst_wire::sdp::Description;
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;
use tonic::Code;

use super::{Call, Incoming, Passed};
use crate::on_demand::parse_answer;
use crate::participant::Signalling;
use crate::socket::Socket;
use crate::{Client, Departure, Error, Participant};

const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// How many datagrams may wait for a participant, and how many calls for the user.
const BACKLOG: (usize, usize) = (1024, 256);

type Done = oneshot::Sender<Result<(), Error>>;
type Deliveries = mpsc::Sender<Passed>;

pub(super) enum Command {
    SetUp(Setup, mpsc::Sender<Update>),
    /// With the session's name and id.
    Accept(String, u64, mpsc::Sender<Update>),
    Busy(bool),
    HangUp(u64, Done),
    Release(Done),
}

/// How a call that the user has asked for is going.
pub(super) enum Update {
    Ringing(Vec<String>),
    Done(Result<Box<Participant>, Error>),
}

/// From the API's stream.
enum Signal {
    Event(Box<Kind>),
    /// The server had lost the Pre-established Session, and this replaces it.
    Remade(v1::PreEstablished),
}

pub(super) struct Task {
    client: Client,
    user: String,
    id: u64,
    socket: Arc<Socket>,
    machine: PreEstablished,
    reply: AckReason,
    commands: mpsc::WeakSender<Command>,
    incoming: mpsc::Sender<Result<Incoming, Error>>,
    /// Who waits for the next Connect.
    caller: Option<mpsc::Sender<Update>>,
    /// The call's session id, and the way to its participant.
    call: Option<(u64, Deliveries)>,
    /// That session's name.
    session: String,
    /// The session id of a hang-up that has not reached the server.
    unsaid: Option<u64>,
}

async fn create(
    client: &Client,
    request: &v1::CreatePreEstablishedRequest,
) -> Result<v1::PreEstablished, Error> {
    client
        .call(request.clone(), |api, m| async move { api.participating().create_pre_established(m).await })
        .await
}

/// Passes on the API's events. A lost connection is remade.
async fn watch(
    client: Client,
    request: v1::CreatePreEstablishedRequest,
    mut id: u64,
    signals: mpsc::Sender<Signal>,
) {
    loop {
        match client
            .participating()
            .watch_pre_established(v1::WatchPreEstablishedRequest { user: request.user.clone(), id })
            .await
        {
            Ok(events) => {
                let mut events = events.into_inner();
                while let Ok(Some(event)) = events.message().await {
                    if let Some(kind) = event.kind {
                        drop(signals.send(Signal::Event(kind.into())).await);
                    }
                }
            }
            Err(status) if status.code() == Code::NotFound => {
                if let Ok(made) = create(&client, &request).await {
                    id = made.id;
                    drop(signals.send(Signal::Remade(made)).await);
                    continue;
                }
            }
            Err(_) => {}
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

fn follow(socket: &Socket, made: &v1::PreEstablished) -> Result<Description, Error> {
    parse_answer(&made.answer).and_then(|answer| socket.follow(&answer).map(|()| answer))
}

fn machine(user: &str, socket: &Socket, made: &v1::PreEstablished) -> Result<PreEstablished, Error> {
    Ok(PreEstablished::new(user, follow(socket, made)?, Ssrc::from_random(rand::random()), Time::now()))
}

async fn closed<T>(sender: Option<&mpsc::Sender<T>>) {
    match sender {
        Some(sender) => sender.closed().await,
        None => std::future::pending().await,
    }
}

impl Task {
    pub(super) async fn start(
        client: Client,
        request: v1::CreatePreEstablishedRequest,
        socket: Socket,
    ) -> Result<(mpsc::Sender<Command>, mpsc::Receiver<Result<Incoming, Error>>), Error> {
        let made = create(&client, &request).await?;
        let ((commands, queue), (incoming, calls)) = (mpsc::channel(8), mpsc::channel(BACKLOG.1));
        let task = Self {
            machine: machine(&request.user, &socket, &made)?,
            client,
            user: request.user.clone(),
            id: made.id,
            socket: socket.into(),
            reply: AckReason::ACCEPTED,
            commands: commands.downgrade(),
            incoming,
            caller: None,
            call: None,
            session: String::new(),
            unsaid: None,
        };
        tokio::spawn(task.run(request, queue));
        Ok((commands, calls))
    }

    async fn run(mut self, request: v1::CreatePreEstablishedRequest, mut commands: mpsc::Receiver<Command>) {
        let (sender, mut signals) = mpsc::channel(8);
        let watching =
            AbortOnDropHandle::new(tokio::spawn(watch(self.client.clone(), request, self.id, sender)));
        let done = loop {
            self.machine.handle_timeout(Time::now());
            self.flush().await;
            tokio::select! {
                received = self.socket.receive() => match received {
                    Ok((from, datagram)) => self.handle_datagram(from, datagram).await,
                    Err(error) => {
                        drop(self.incoming.try_send(Err(error)));
                        break None;
                    }
                },
                command = commands.recv() => match command {
                    Some(Command::Release(done)) => break Some(done),
                    Some(command) => self.obey(command).await,
                    None => break None,
                },
                Some(signal) = signals.recv() => self.handle_signal(signal).await,
                () = tokio::time::sleep(RETRY_INTERVAL), if self.unsaid.is_some() && self.machine.is_free() => {
                    drop(self.hang_up(self.unsaid.unwrap_or(0), false).await)
                }
                // Whoever has stopped waiting, or has dropped its participant, has hung up.
                () = closed(self.caller.as_ref()) => drop(self.hang_up(0, false).await),
                () = closed(self.call.as_ref().map(|call| &call.1)) => {
                    drop(self.hang_up(self.call.as_ref().map_or(0, |call| call.0), false).await)
                }
                () = tokio::time::sleep(self.machine.deadline().since(Time::now())) => {}
            }
        };
        drop(watching);
        let released = self.hang_up(0, true).await;
        done.map(|done| done.send(released));
    }

    async fn obey(&mut self, command: Command) {
        let (outcome, caller) = match command {
            Command::SetUp(setup, caller) => {
                (self.machine.set_up(setup, Time::now()).map_err(|_| Error::InCall), caller)
            }
            Command::Accept(name, session_id, caller) => (self.accept(name, session_id).await, caller),
            Command::Busy(busy) => {
                self.reply = if busy { AckReason::BUSY } else { AckReason::ACCEPTED };
                return self.machine.set_reply(self.reply);
            }
            Command::HangUp(session_id, done)
                if self.call.as_ref().is_some_and(|call| call.0 == session_id) =>
            {
                return drop(done.send(self.hang_up(session_id, false).await));
            }
            Command::HangUp(..) | Command::Release(_) => return,
        };
        match outcome {
            Ok(()) => self.caller = Some(caller),
            Err(error) => drop(caller.try_send(Update::Done(Err(error)))),
        }
    }

    async fn accept(&mut self, name: String, session_id: u64) -> Result<(), Error> {
        self.machine.expect(false).map_err(|_| Error::InCall)?;
        let request = v1::JoinSessionRequest {
            name,
            session_id,
            user: self.user.clone(),
            pre_established_id: self.id,
            ..Default::default()
        };
        let joined =
            self.client.call(request, |api, m| async move { api.sessions().join_session(m).await }).await;
        joined.map(drop).inspect_err(|_| self.machine.left())
    }

    async fn hang_up(&mut self, session_id: u64, release: bool) -> Result<(), Error> {
        let request = v1::HangUpRequest { user: self.user.clone(), id: self.id, release, session_id };
        let done =
            self.client.call(request, |api, m| async move { api.participating().hang_up(m).await }).await;
        self.machine.left();
        (self.caller, self.call, self.unsaid) = (None, None, done.is_err().then_some(session_id));
        done.map(drop)
    }

    async fn handle_signal(&mut self, signal: Signal) {
        match signal {
            Signal::Event(event) => match *event {
                Kind::Invitation(invitation) => {
                    drop(self.incoming.try_send(Ok(Incoming::Invited(invitation))))
                }
                Kind::Cancelled(invitation) => {
                    drop(self.incoming.try_send(Ok(Incoming::Cancelled(invitation))))
                }
                Kind::Renegotiated(made) => {
                    let answer =
                        follow(&self.socket, &made).ok().and_then(|answer| self.machine.renegotiate(answer));
                    self.call
                        .as_ref()
                        .zip(answer)
                        .map(|(call, answer)| call.1.try_send(Passed::Answer(answer)));
                }
                Kind::Ringing(ringing) => {
                    self.machine.ringing();
                    self.caller.as_ref().map(|caller| caller.try_send(Update::Ringing(ringing.unreachable)));
                }
            },
            Signal::Remade(made) => {
                let Ok(machine) = machine(&self.user, &self.socket, &made) else { return };
                let interrupted = self.call.take();
                self.disconnected("the server has restarted");
                (self.id, self.machine, self.unsaid) = (made.id, machine, None);
                self.machine.set_reply(self.reply);
                // The session still lists the user, and so would never invite it again.
                if let Some((session_id, deliveries)) = interrupted {
                    drop(deliveries.try_send(Passed::End(Departure::Unreachable)));
                    drop(self.accept(self.session.clone(), session_id).await);
                }
            }
        }
    }

    async fn handle_datagram(&mut self, from: SocketAddr, datagram: Vec<u8>) {
        let is_for_call = self.machine.handle_datagram(from, &datagram);
        self.flush().await;
        // Some places are kept for new answers, and for the end of the call.
        if let Some((_, deliveries)) = self.call.as_ref().filter(|call| is_for_call && call.1.capacity() > 16)
        {
            drop(deliveries.try_send(Passed::Datagram(from, datagram)));
        }
    }

    async fn flush(&mut self) {
        std::iter::from_fn(|| self.machine.poll_transmit()).for_each(|datagram| self.socket.send(datagram));
        while let Some(news) = self.machine.poll_news() {
            match news {
                CallNews::Connected(connect, answer) => self.connected(connect, &answer),
                CallNews::Disconnected(reason) => {
                    self.disconnected(reason.as_deref().map_or("no reason was given", reason_text))
                }
                CallNews::TimedOut => {
                    self.caller.take().map(|caller| caller.try_send(Update::Done(Err(Error::NoAnswer))));
                    drop(self.hang_up(0, false).await);
                }
            }
        }
    }

    fn connected(&mut self, connect: Box<Connect>, answer: &Description) {
        let Identity { name, session_id, .. } =
            Identity::parse(connect.session_identity.as_deref().unwrap_or_default());
        let (sender, deliveries) = mpsc::channel(BACKLOG.0);
        let call =
            Signalling::PreEstablished(Call { session_id, deliveries, commands: self.commands.clone() });
        let endpoint = Endpoint::new(answer, Timers::default(), false, rand::random(), Time::now());
        let mut participant = Box::new(Participant::new(&name, self.socket.clone(), endpoint, call));
        participant.unconfirmed = self.caller.is_some() && connect.participants == Some(1);
        (self.call, self.session, self.unsaid) = (Some((session_id, sender)), name, None);
        match self.caller.take() {
            Some(caller) => drop(caller.try_send(Update::Done(Ok(participant)))),
            None => drop(self.incoming.try_send(Ok(Incoming::Connected(participant, connect)))),
        }
    }

    fn disconnected(&mut self, why: &str) {
        let mut reasons = (1..).map_while(|number| Reason::try_from(number).ok());
        let released = reasons.find(|reason| reason.text() == why).map(Departure::Released);
        self.call.take().map(|call| call.1.try_send(Passed::End(released.unwrap_or(Departure::Removed))));
        let error =
            released.map_or_else(|| Error::Refused(why.replace(char::is_control, " ")), Error::Departed);
        self.caller.take().map(|caller| caller.try_send(Update::Done(Err(error))));
    }
}
