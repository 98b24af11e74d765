//! The Participating Function: its real relay, layout and machines. What its service does over gRPC is done here.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use talkburst_machines::client;
use talkburst_machines::controlling::{Invited, Join, LeaveReason};
use talkburst_machines::participating::address::Identity;
use talkburst_machines::participating::{Layout, Output, Ports, PreEstablished};
use talkburst_machines::relay::{
    self, Batch, BridgeCommand, Command, Failure, LinkId, Notice, Report, Socket, Switch, Uplink,
};
use talkburst_machines::{ParticipantId, SessionId, Time, Timer, Timers};
use talkburst_wire::Ssrc;
use talkburst_wire::mbcp::{self, Connect, Dialect, Sender, SessionType};
use talkburst_wire::sdp::{Description, Origin};

use super::Site;
use crate::world::{CLIENT_IP, Datagram, Outside, SPEECH, addresses, uri};

pub const HOME_IP: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 3));
const FIRST_PORT: u16 = 30_000;
/// Enough for each uplink to have its own.
const PORTS: u16 = 1024;

pub struct Home {
    switch: Switch,
    pub lines: Vec<Line>,
    last_id: u32,
    pub sent: Vec<Datagram>,
}

pub struct Line {
    id: ParticipantId,
    pub user: String,
    pub address: SocketAddr,
    pub layout: Layout,
    ports: Ports,
    pub standing: Option<PreEstablished>,
    /// The session that Connect has told its client of, until the client accepts.
    offered: Option<usize>,
    /// Its session, and its uplink's id and ports.
    pub stay: Option<(usize, ParticipantId, Ports)>,
    pub is_locked: bool,
}

impl Home {
    pub fn new() -> Self {
        let ports = u32::from(FIRST_PORT)..u32::from(FIRST_PORT + PORTS);
        let mut home = Self {
            switch: Switch::new(HOME_IP, ports.clone(), ports),
            lines: Vec::new(),
            last_id: 0,
            sent: Vec::new(),
        };
        home.command(vec![BridgeCommand::Open], Time::default()).unwrap();
        home
    }

    fn next_id(&mut self) -> ParticipantId {
        self.last_id += 1;
        ParticipantId(self.last_id)
    }

    fn relay(&mut self, now: Time, action: impl FnOnce(&mut Switch, &mut Outside)) -> Outside {
        let mut outside = Outside::new((HOME_IP, FIRST_PORT).into());
        action(&mut self.switch, &mut outside);
        self.sent.extend(outside.sent.iter().cloned());
        for notice in &outside.notices {
            if let Notice::Report(Report::Control { participant, datagram, .. }) = notice {
                let machine = self
                    .lines
                    .iter_mut()
                    .find(|line| line.id == *participant)
                    .unwrap()
                    .standing
                    .as_mut()
                    .unwrap();
                machine.handle_keep_alive(now);
                mbcp::decode(datagram, Sender::Client, Dialect::Mbcp)
                    .for_each(|message| machine.handle_message(message.unwrap().1, now));
            }
        }
        outside
    }

    fn command(&mut self, commands: Vec<BridgeCommand>, now: Time) -> Result<Vec<u16>, Failure> {
        let batch = Batch {
            session: SessionId(9),
            epoch: 0,
            call: 1,
            commands: commands.into_iter().map(Command::Bridge).collect(),
        };
        let done = self
            .relay(now, |switch, outside| switch.handle_batch(LinkId(1), batch, now, outside))
            .notices
            .pop();
        let Some(Notice::Done { result, .. }) = done else { panic!("no reply") };
        result.map(|reply| reply.ports)
    }

    /// Returns what it has sent because of it.
    pub fn receive(&mut self, Datagram { from, to, mut bytes }: Datagram, now: Time) -> Vec<Datagram> {
        self.relay(now, |switch, outside| {
            switch.handle_datagram(Socket(to.port() - FIRST_PORT), from, &mut bytes, now, outside)
        })
        .sent
    }

    pub fn deadline(&self) -> Option<Time> {
        self.lines
            .iter()
            .filter_map(|line| line.standing.as_ref()?.deadline())
            .chain(self.switch.deadline())
            .min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.relay(now, |switch, outside| switch.handle_timeout(now, outside));
        self.lines
            .iter_mut()
            .filter_map(|line| line.standing.as_mut())
            .for_each(|machine| machine.handle_timeout(now));
    }

    /// The line of a user that is in this session, or with `None` its Pre-established Session.
    pub fn find(&self, name: &str, session: Option<usize>) -> Option<usize> {
        self.lines.iter().position(|line| {
            line.user == uri(name)
                && if session.is_some() {
                    line.stay.as_ref().map(|stay| stay.0) == session
                } else {
                    line.standing.is_some()
                }
        })
    }
}

fn offer(address: SocketAddr, parameters: &str, direction: &str) -> String {
    let port = address.port();
    format!(
        "v=0\no=- 1 1 IN IP4 {CLIENT_IP}\ns=-\nc=IN IP4 {CLIENT_IP}\nt=0 0\nm=audio {port} RTP/AVP 0\na=rtcp:{port}\na={direction}\n\
         m=application {port} udp TBCP\na=fmtp:TBCP multimedia=1;{parameters}\n"
    )
}

impl Site {
    fn next_address(&mut self, name: &str) -> SocketAddr {
        self.last_port += 1;
        let address = SocketAddr::new(CLIENT_IP, self.last_port);
        self.handset(name).addresses.push(address);
        address
    }

    /// Joins or updates at the Controlling Function, and returns its answer.
    fn negotiate(&mut self, session: usize, join: Join) -> Description {
        let (server, user) = (&mut self.servers[session], join.user.clone());
        let plan = match server.session.find(&user) {
            Some(present) => server.session.plan_update(present, join.offer, join.trunk),
            None => server.session.plan_join(join, self.now),
        };
        server.commit(plan.unwrap(), self.now);
        server.session.answer(server.session.find(&user).unwrap(), &addresses()).parse().unwrap()
    }

    pub(super) fn join_directly(&mut self, name: &str, session: usize, parameters: &str) -> &mut Self {
        let address = self.next_address(name);
        let answer = self.negotiate(
            session,
            Join { user: uri(name), offer: offer(address, parameters, "sendrecv"), ..Join::default() },
        );
        self.act(name, |handset, now| handset.enter(session, address, &answer, now))
    }

    fn add_line(&mut self, name: &str, parameters: &str, standing: Option<PreEstablished>) -> usize {
        let (address, id) = (self.next_address(name), self.home.next_id());
        let layout = Layout::new(&offer(address, parameters, "sendrecv")).unwrap();
        self.home.lines.push(Line {
            id,
            user: uri(name),
            address,
            layout,
            ports: Ports::new(),
            standing,
            offered: None,
            stay: None,
            is_locked: false,
        });
        self.set_line(self.home.lines.len() - 1)
    }

    fn set_line(&mut self, index: usize) -> usize {
        let Line { id, user, layout, ports, standing, .. } = &self.home.lines[index];
        let line = relay::Line {
            id: *id,
            user: user.clone(),
            pre_established: standing.is_some(),
            paths: layout.client_paths(ports),
            protections: Vec::new(),
        };
        self.home.lines[index].ports =
            [(SPEECH, self.home.command(vec![BridgeCommand::SetLine(line)], self.now).unwrap()[0])].into();
        index
    }

    /// Joins a line's session, or renegotiates there. What the server sends meanwhile arrives ahead of its answer.
    fn enter(&mut self, index: usize, session: usize, join: Join) -> Description {
        let id = self.home.next_id();
        let line = &mut self.home.lines[index];
        let (_, id, ports) =
            line.stay.get_or_insert((session, id, [(SPEECH, FIRST_PORT + id.0 as u16 * 2)].into())).clone();
        let offer = line.layout.onward(HOME_IP, &ports, |_| {}).write(Origin {
            session: 1,
            version: 1,
            address: HOME_IP,
        });
        let join = Join { user: line.user.clone(), offer, trunk: Some(9), ..join };
        self.home
            .command(
                vec![BridgeCommand::Expect {
                    id,
                    ports: ports.into_values().collect(),
                    topic: session as u64,
                }],
                self.now,
            )
            .unwrap();
        let answer = self.negotiate(session, join);
        self.dispatch();
        while let Some(entry) = self
            .flying
            .first_entry()
            .filter(|entry| entry.key().0 <= self.now && entry.get().to.ip() == HOME_IP)
        {
            let datagram = entry.remove();
            self.handled.push((self.now, datagram.clone(), self.home.receive(datagram, self.now)));
        }
        answer
    }

    fn link(&mut self, index: usize, answer: &Description) {
        let line = &self.home.lines[index];
        let (session, id, ports) = line.stay.clone().unwrap();
        let (record, preference, user) = (
            self.servers[session].session.record(),
            line.layout.preference().unwrap_or_default(),
            line.user.clone(),
        );
        let uplink = Uplink {
            id,
            line: Some(line.id),
            bundle: record.is_optimised().then_some(record.id.0),
            topic: session as u64,
            foreign: false,
            t14: record.settings.timers.get(Timer::T14),
            qoe: record.settings.qoe,
            granted: false,
            paths: line.layout.server_paths(answer, &ports),
        };
        let linked = self.home.command(
            vec![BridgeCommand::SetUplink(uplink), BridgeCommand::Prefer(line.id, preference)],
            self.now,
        );
        assert!(matches!(linked, Ok(_) | Err(Failure::Talking)));
        let is_locked = preference.locked && linked.is_ok();
        self.home
            .lines
            .iter_mut()
            .filter(|line| line.user == user)
            .for_each(|line| line.is_locked &= !is_locked);
        self.home.lines[index].is_locked = is_locked;
    }

    pub(super) fn join(&mut self, name: &str, session: usize, parameters: &str, join: Join) -> &mut Self {
        let index = self.add_line(name, parameters, None);
        let answer = self.enter(index, session, join);
        self.link(index, &answer);
        let line = &self.home.lines[index];
        let (address, answer) =
            (line.address, line.layout.answer(&answer, HOME_IP, &line.ports, Default::default()));
        self.act(name, |handset, now| handset.enter(session, address, &answer, now))
    }

    pub(super) fn update(
        &mut self,
        name: &str,
        session: usize,
        parameters: &str,
        on_hold: bool,
    ) -> &mut Self {
        let index = self.home.find(name, Some(session)).unwrap();
        let line = &mut self.home.lines[index];
        line.layout =
            Layout::new(&offer(line.address, parameters, if on_hold { "sendonly" } else { "sendrecv" }))
                .unwrap();
        self.set_line(index);
        let answer = self.enter(index, session, Join::default());
        self.link(index, &answer);
        self.run(0)
    }

    fn part(&mut self, index: usize) {
        let line = &mut self.home.lines[index];
        (line.offered, line.is_locked) = (None, false);
        let Some((session, uplink, _)) = line.stay.take() else { return };
        let server = &mut self.servers[session];
        server.commit(
            server.session.plan_leave(server.session.find(&line.user).unwrap(), LeaveReason::Requested),
            self.now,
        );
        self.home.command(vec![BridgeCommand::Remove(uplink)], self.now).unwrap();
    }

    /// The user leaves, over whichever kind of line.
    pub(super) fn leave(&mut self, name: &str, session: usize) -> &mut Self {
        let index = self.home.find(name, Some(session)).unwrap();
        self.part(index);
        let id = self.home.lines.remove(index).id;
        self.home.command(vec![BridgeCommand::Remove(id)], self.now).unwrap();
        self.act(name, |handset, _| handset.leave(session))
    }

    pub(super) fn pre_establish(&mut self, name: &str, parameters: &str) -> &mut Self {
        let index =
            self.add_line(name, parameters, Some(PreEstablished::new(parameters.contains("fast_setup=1"))));
        let line = &self.home.lines[index];
        let machine = client::PreEstablished::new(
            &line.user,
            line.layout.standing_answer(HOME_IP, &line.ports),
            Ssrc(7),
            self.now,
        );
        let standing = Some((line.address, machine));
        self.act(name, |handset, _| handset.standing = standing)
    }

    fn standing(&mut self, index: usize) -> &mut PreEstablished {
        self.home.lines[index].standing.as_mut().unwrap()
    }

    fn connect(&mut self, index: usize, session: usize, inviter: String) {
        let identity = Identity { name: "crew".into(), session_id: session as u64 + 1, payload_type: None };
        let is_chat = self.servers[session].session.record().settings.kind == Default::default();
        let session_type = if is_chat { SessionType::CHAT } else { SessionType::PREARRANGED };
        let (connect, now) = (
            Connect {
                session_type,
                inviter: Some(inviter),
                session_identity: Some(identity.uri()),
                ..Connect::default()
            },
            self.now,
        );
        self.standing(index).connect(connect, Timers::default(), now);
        self.drive_standings();
    }

    /// The user's own call, by Setup or REFER.
    fn originate(&mut self, index: usize, session: usize) {
        let now = self.now;
        let user = self.home.lines[index].user.clone();
        if self.servers.get(session).is_none_or(|server| server.session.find(&user).is_some()) {
            return self.standing(index).disconnect(Some("refused".into()), now);
        }
        let answer = self.enter(index, session, Join { invited: Invited::Automatic, ..Join::default() });
        self.connect(index, session, user);
        self.link(index, &answer);
    }

    pub(super) fn refer(&mut self, name: &str, session: usize) -> &mut Self {
        let index = self.home.find(name, None).unwrap();
        self.handset(name).machine().expect(true).unwrap();
        self.standing(index).reserve();
        self.originate(index, session);
        self.run(0)
    }

    pub(super) fn invite(&mut self, name: &str, session: usize) -> &mut Self {
        let index = self.home.find(name, None).unwrap();
        if self.standing(index).is_free() && self.servers[session].session.find(&uri(name)).is_none() {
            self.home.lines[index].offered = Some(session);
            self.connect(index, session, uri("caller"));
        }
        self.run(0)
    }

    /// The Controlling Function ends the stay of a Pre-established Session.
    pub(super) fn bye(&mut self, name: &str) -> &mut Self {
        let (index, now) = (self.home.find(name, None).unwrap(), self.now);
        if self.standing(index).is_in_use() {
            self.part(index);
            self.standing(index).disconnect(Some("released".into()), now);
        }
        self.run(0)
    }

    pub(super) fn hang_up(&mut self, name: &str) -> &mut Self {
        let index = self.home.find(name, None).unwrap();
        self.part(index);
        self.standing(index).left();
        self.act(name, |handset, _| {
            handset.machine().left();
            handset.call().into_iter().for_each(|session| handset.leave(session));
        })
    }

    pub(super) fn drive_standings(&mut self) {
        for index in 0..self.home.lines.len() {
            while let Some(output) =
                self.home.lines[index].standing.as_mut().and_then(PreEstablished::poll_output)
            {
                match output {
                    Output::Send(message) => {
                        let send = BridgeCommand::Send(
                            self.home.lines[index].id,
                            message.encode(Ssrc(9), Dialect::Mbcp),
                        );
                        self.home.command(vec![send], self.now).unwrap();
                    }
                    Output::SetUp(setup) => {
                        self.originate(index, Identity::parse(&setup.uri.unwrap()).name.parse().unwrap())
                    }
                    Output::Accepted => {
                        if let Some(session) = self.home.lines[index].offered.take() {
                            let answer =
                                self.enter(index, session, Join { returns: true, ..Join::default() });
                            self.link(index, &answer);
                        }
                    }
                    Output::Release(_) => self.part(index),
                }
            }
        }
    }
}
