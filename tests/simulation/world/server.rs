//! A session's owner and its relay, joined by an ordered link that takes time.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use talkburst_machines::controlling::{FloorState, Output, Plan, Role, Session, SessionRecord, Settings};
use talkburst_machines::relay::{
    Batch, Command, Counter, Failure, LinkId, Notice, Quality, Reply, Socket, Switch, Wire,
};
use talkburst_machines::{FloorId, SessionId, Time};

use super::Datagram;

pub const RELAY_IP: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

pub fn addresses() -> talkburst_machines::controlling::Addresses {
    let listener =
        talkburst_wire::sdp::Listener { address: (RELAY_IP, 2855).into(), fingerprint: String::new() };
    talkburst_machines::controlling::Addresses {
        media_ip: RELAY_IP,
        listener,
        keys: Vec::new(),
        max_size: 1 << 20,
    }
}

pub struct Server {
    pub session: Session,
    pub switch: Switch,
    first_port: u16,
    /// How long the link takes, each way.
    pub link_delay: Duration,
    batches: VecDeque<(Time, Vec<Command>)>,
    notices: VecDeque<(Time, Notice)>,
    pub sent: Vec<Datagram>,
    pub outputs: Vec<Output>,
    epoch: u64,
    /// The former owner with what it had yet to send, and when it wakes up.
    stale: Option<(Session, Vec<Command>, Time)>,
    /// How often one has woken up.
    pub awakenings: usize,
}

/// What a switch whose first port is at `first` has done.
pub struct Outside {
    first: SocketAddr,
    pub sent: Vec<Datagram>,
    pub notices: Vec<Notice>,
}

impl Outside {
    pub fn new(first: SocketAddr) -> Self {
        Self { first, sent: Vec::new(), notices: Vec::new() }
    }
}

impl Wire for Outside {
    fn send(&mut self, socket: Socket, datagram: &[u8], to: impl Iterator<Item = SocketAddr>) {
        let from = SocketAddr::new(self.first.ip(), self.first.port() + socket.0);
        self.sent.extend(to.map(|to| Datagram { from, to, bytes: datagram.to_vec() }));
    }

    fn notify(&mut self, _: LinkId, _: SessionId, notice: Notice) {
        self.notices.push(notice);
    }

    fn count(&mut self, _: Counter) {}
}

impl Server {
    pub fn new(settings: Settings, now: Time) -> Self {
        Self::numbered(0, settings, now)
    }

    /// Session `number` has the ports from 20,000 + 100 × `number`, and that plus one as its id.
    pub fn numbered(number: u16, settings: Settings, now: Time) -> Self {
        let record = SessionRecord::new("crew".into(), settings, (u64::from(number) + 1, 1), now);
        let first_port = 20_000 + 100 * number;
        let ports = u32::from(first_port)..u32::from(first_port) + 8;
        let mut server = Self {
            first_port,
            session: Session::new(record, Vec::new(), BTreeMap::new(), now),
            switch: Switch::new(RELAY_IP, ports.clone(), ports),
            link_delay: Duration::ZERO,
            batches: VecDeque::new(),
            notices: VecDeque::new(),
            sent: Vec::new(),
            outputs: Vec::new(),
            epoch: 1,
            stale: None,
            awakenings: 0,
        };
        server.batches.push_back((now, server.session.rebuild()));
        server
    }

    pub fn drive<T>(&mut self, now: Time, action: impl FnOnce(&mut Session, Time) -> T) -> T {
        let result = action(&mut self.session, now);
        self.session.stored(self.session.revision());
        let commands = self.session.take_commands();
        if !commands.is_empty() {
            self.batches.push_back((now + self.link_delay, commands));
        }
        self.outputs.extend(self.session.take_outputs());
        result
    }

    /// Carries out a change of membership. Like the API, it returns once the relay has caught up.
    pub fn commit(&mut self, mut plan: Plan, now: Time) {
        self.catch_up(now);
        if plan.leaves.is_none() {
            plan.assign(&self.call(plan.reserve(), now).ports);
        }
        self.drive(now, |session, now| session.commit(plan, now));
        self.catch_up(now);
    }

    pub fn transfer(&mut self, role: Role, user: &str, now: Time) {
        if let Ok(record) = self.session.plan_transfer(role, self.session.find(user).unwrap()) {
            self.drive(now, |session, now| session.commit_record(record, now));
            self.catch_up(now);
        }
    }

    pub fn quality(&mut self, now: Time) -> Vec<Quality> {
        self.call(Command::Measure, now).quality
    }

    fn call(&mut self, command: Command, now: Time) -> Reply {
        self.run_batch(1, vec![command], now);
        let Some((_, Notice::Done { result, .. })) = self.notices.pop_back() else { panic!("no reply") };
        result.unwrap()
    }

    pub fn catch_up(&mut self, now: Time) {
        while let Some((_, commands)) = self.batches.pop_front() {
            self.run_batch(0, commands, now);
        }
    }

    /// Replaces the owner by one that has only what was stored, and has lost what was on the link. The former one
    /// was only frozen.
    pub fn restart_owner(&mut self, now: Time) {
        let stored = (
            self.session.record(),
            self.session.participants().values().collect::<Vec<_>>(),
            self.session.floor_states(),
        );
        let (record, participants, floors) =
            serde_json::from_str(&serde_json::to_string(&stored).unwrap()).unwrap();
        let former = std::mem::replace(&mut self.session, Session::new(record, participants, floors, now));
        self.stale = Some((
            former,
            self.batches.drain(..).flat_map(|batch| batch.1).collect(),
            now + Duration::from_millis(700),
        ));
        self.epoch += 1;
        self.notices.clear();
        self.batches = [(now, self.session.rebuild())].into();
        self.drive(now, |_, _| ());
    }

    /// Replaces the owner by one that has only these floors, and asks the relay what has happened since.
    pub fn take_over_from(&mut self, floors: BTreeMap<FloorId, FloorState>, now: Time) {
        self.epoch += 1;
        let bursts = self.call(Command::Measure, now).bursts;
        self.session = Session::new(
            self.session.record().clone(),
            self.session.participants().values().cloned().collect(),
            floors,
            now,
        );
        self.session.catch_up(&bursts, now);
        // The checks have seen these steps, when the former owner took them.
        drop(self.session.take_outputs());
        self.batches = [(now, self.session.rebuild())].into();
    }

    /// Replaces the relay by an empty one, which the owner rebuilds.
    pub fn restart_relay(&mut self, now: Time) {
        let ports = u32::from(self.first_port)..u32::from(self.first_port) + 8;
        self.switch = Switch::new(RELAY_IP, ports.clone(), ports);
        self.notices.clear();
        self.batches = [(now, self.session.rebuild())].into();
    }

    fn run_batch(&mut self, call: u64, commands: Vec<Command>, now: Time) {
        let (batch, link) = (
            Batch { session: self.session.record().id, epoch: self.epoch, call, commands },
            LinkId(self.epoch),
        );
        self.relay(now, |switch, outside| switch.handle_batch(link, batch, now, outside));
        if let Some((former, unsent, _)) = self.stale.take_if(|stale| stale.2 <= now) {
            self.wake(former, unsent, now);
        }
    }

    /// It sends what it had, fires its timers, and then connects anew and rebuilds. None of that may have any effect.
    fn wake(&mut self, mut former: Session, unsent: Vec<Command>, now: Time) {
        former.handle_timeout(now);
        let (epoch, late) = (self.epoch - 1, former.take_commands());
        for (link, commands) in [(epoch, unsent), (epoch, late), (self.epoch + 1000, former.rebuild())] {
            let mut outside = Outside::new((RELAY_IP, self.first_port).into());
            self.switch.handle_batch(
                LinkId(link),
                Batch { session: former.record().id, epoch, call: 1, commands },
                now,
                &mut outside,
            );
            assert!(
                outside.sent.is_empty()
                    && matches!(outside.notices[..], [Notice::Done { result: Err(Failure::StaleEpoch), .. }]),
                "{:?}",
                outside.notices
            );
        }
        self.awakenings += 1;
    }

    fn relay(&mut self, now: Time, action: impl FnOnce(&mut Switch, &mut Outside)) {
        let mut outside = Outside::new((RELAY_IP, self.first_port).into());
        action(&mut self.switch, &mut outside);
        self.sent.append(&mut outside.sent);
        self.notices.extend(outside.notices.into_iter().map(|notice| (now + self.link_delay, notice)));
    }

    pub fn receive(&mut self, Datagram { from, to, mut bytes }: Datagram, now: Time) {
        let socket = Socket(to.port() - self.first_port);
        self.relay(now, |switch, outside| switch.handle_datagram(socket, from, &mut bytes, now, outside));
    }

    pub fn deadline(&self) -> Option<Time> {
        let link = [self.batches.front().map(|batch| batch.0), self.notices.front().map(|notice| notice.0)];
        link.into_iter().chain([self.session.deadline(), self.switch.deadline()]).flatten().min()
    }

    /// Does one thing that is due.
    pub fn step(&mut self, now: Time) {
        if let Some((_, commands)) = self.batches.pop_front_if(|batch| batch.0 <= now) {
            self.run_batch(0, commands, now);
        } else if let Some((_, notice)) = self.notices.pop_front_if(|notice| notice.0 <= now) {
            match notice {
                Notice::Report(report) => self.drive(now, |session, now| session.handle_report(report, now)),
                Notice::Done { result, .. } => {
                    assert!(result.is_ok() || self.session.is_releasing(), "{result:?}")
                }
            }
        } else if self.switch.deadline().is_some_and(|deadline| deadline <= now) {
            self.relay(now, |switch, outside| switch.handle_timeout(now, outside));
        } else {
            self.drive(now, Session::handle_timeout);
        }
    }
}
