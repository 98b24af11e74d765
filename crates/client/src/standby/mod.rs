//! A Pre-established Session (6.2.6): ports that are ready before any call, so that a call starts over UDP alone.

mod task;

use std::net::SocketAddr;

use talkburst_api::v1;
use talkburst_machines::participating::address::{Identity, bit_map};
use talkburst_wire::mbcp::{Connect, Indications, SessionType, Setup};
use talkburst_wire::sdp::{Description, Media, Origin};
use tokio::sync::{mpsc, oneshot};

use crate::{Client, Departure, Error, JoinOptions, Participant};
use task::{Command, Task, Update};

/// The highest member code that a bit map holds.
const MAX_CODE: u16 = 2039;

/// Whom to call.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Callee {
    name: String,
    is_user: bool,
    /// Of a group, invite only the members with these codes.
    pub member_codes: Vec<u16>,
    /// With those, make an ad-hoc call of its own, and leave the group's session alone.
    pub adhoc: bool,
    /// Reach those in manual answer mode without asking them.
    pub override_manual: bool,
}

impl Callee {
    /// One user, by its PoC Address.
    pub fn user(address: &str) -> Self {
        Self { is_user: true, ..Self::group(address) }
    }

    /// A group, or a session that is going on.
    pub fn group(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            is_user: false,
            member_codes: Vec::new(),
            adhoc: false,
            override_manual: false,
        }
    }

    fn setup(&self, options: &JoinOptions) -> Result<Setup, Error> {
        let uri = if self.is_user { self.name.clone() } else { Identity::group(&self.name).uri() };
        if uri.len() > 255 || self.member_codes.iter().any(|&code| code > MAX_CODE) {
            return Err(Error::Negotiation(format!(
                "a Setup holds an address of 255 bytes, and member codes up to {MAX_CODE}"
            )));
        }
        let indications = Indications::default()
            .with(Indications::MANUAL_ANSWER_OVERRIDE, self.override_manual)
            .with(Indications::DISPATCH, options.dispatcher)
            .with(Indications::DISPATCHER_ROLE, options.dispatcher)
            .with(Indications::MODERATOR_ROLE, options.moderator);
        let session_type = match self {
            Self { is_user: true, .. } => SessionType::ONE_TO_ONE,
            Self { adhoc: true, .. } => SessionType::ADHOC,
            _ => SessionType::PREARRANGED,
        };
        let bit_map = Some(bit_map(&self.member_codes)).filter(|map| !map.is_empty());
        Ok(Setup { session_type, indications, uri: Some(uri), bit_map })
    }
}

/// A call to the user.
#[derive(Debug)]
#[non_exhaustive]
pub enum Incoming {
    /// It has been answered automatically, and this is what the server said of it.
    Connected(Box<Participant>, Box<Connect>),
    /// In manual answer mode: [`accept`](Standby::accept) or [`decline`](Client::decline) it.
    Invited(v1::Invitation),
    /// That stands no longer.
    Cancelled(v1::Invitation),
}

/// A Pre-established Session. It is in one call at a time, and makes itself anew if the server has lost it.
///
/// Dropping it ends its call, and releases it in the background.
#[derive(Debug)]
pub struct Standby {
    options: JoinOptions,
    commands: mpsc::Sender<Command>,
    incoming: mpsc::Receiver<Result<Incoming, Error>>,
}

/// A participant's share of its Pre-established Session.
#[derive(Debug)]
pub(crate) struct Call {
    session_id: u64,
    pub(crate) deliveries: mpsc::Receiver<Passed>,
    commands: mpsc::WeakSender<Command>,
}

/// What a Pre-established Session passes on to its call.
#[derive(Debug)]
pub(crate) enum Passed {
    Datagram(SocketAddr, Vec<u8>),
    Answer(Description),
    End(Departure),
}

impl Client {
    /// Sets up a Pre-established Session. `options` hold for each of its calls, apart from those that only a join
    /// uses.
    pub async fn pre_establish(
        &self,
        mut options: JoinOptions,
        mode: v1::AnswerMode,
    ) -> Result<Standby, Error> {
        let (socket, address) = self.bind(&mut options).await?;
        let mut offer = options.offer(address, &[], None);
        socket.secure(&mut offer);
        for media in &mut offer.0 {
            if let Media::Floor(floor) = media {
                floor.parameters.fast_setup = true;
            }
        }
        let request = v1::CreatePreEstablishedRequest {
            user: options.user.clone(),
            nick_name: options.nick_name.clone().unwrap_or_default(),
            privacy: options.privacy,
            offer: offer.write(Origin { session: rand::random(), version: 1, address: address.ip() }),
            follow: options.follows(),
            answer_mode: mode.into(),
        };
        let (commands, incoming) = Task::start(self.clone(), request, socket).await?;
        Ok(Standby { options, commands, incoming })
    }
}

fn stopped<E>(_: E) -> Error {
    Error::Negotiation("the Pre-established Session has stopped".to_owned())
}

impl Standby {
    /// Makes a call by fast set-up (6.2.4B), and returns once the user may talk or ask to. If the call has to wait for
    /// an answer, `ringing` is told who is not connected. If this is cancelled, the call is given up.
    pub async fn call(
        &self,
        callee: &Callee,
        mut ringing: impl FnMut(&[String]),
    ) -> Result<Participant, Error> {
        let setup = callee.setup(&self.options)?;
        self.connect(|updates| Command::SetUp(setup, updates), &mut ringing).await
    }

    /// Accepts an invitation.
    pub async fn accept(&self, invitation: &v1::Invitation) -> Result<Participant, Error> {
        self.connect(
            |updates| Command::Accept(invitation.name.clone(), invitation.session_id, updates),
            &mut |_| {},
        )
        .await
    }

    async fn connect(
        &self,
        command: impl FnOnce(mpsc::Sender<Update>) -> Command,
        ringing: &mut impl FnMut(&[String]),
    ) -> Result<Participant, Error> {
        let (sender, mut updates) = mpsc::channel(2);
        self.commands.send(command(sender)).await.map_err(stopped)?;
        loop {
            match updates.recv().await.ok_or(()).map_err(stopped)? {
                Update::Ringing(unreachable) => ringing(&unreachable),
                Update::Done(outcome) => return outcome.map(|participant| *participant),
            }
        }
    }

    /// The next call to the user. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Incoming, Error> {
        self.incoming.recv().await.ok_or(()).map_err(stopped)?
    }

    /// Has each Connect answered with "busy" from now on, or no longer.
    pub async fn set_busy(&self, busy: bool) -> Result<(), Error> {
        self.commands.send(Command::Busy(busy)).await.map_err(stopped)
    }

    /// Ends its call, and releases it (6.2.4).
    pub async fn release(self) -> Result<(), Error> {
        let (done, outcome) = oneshot::channel();
        self.commands.send(Command::Release(done)).await.map_err(stopped)?;
        outcome.await.map_err(stopped)?
    }
}

impl Call {
    pub(crate) async fn leave(self) -> Result<(), Error> {
        let (done, outcome) = oneshot::channel();
        if let Some(commands) = self.commands.upgrade() {
            drop(commands.send(Command::HangUp(self.session_id, done)).await);
        }
        // Without its Pre-established Session, the call is over.
        outcome.await.unwrap_or(Ok(()))
    }
}
