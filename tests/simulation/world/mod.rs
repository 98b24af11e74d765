//! A session, its relay, its clients and the network between them. Time jumps to whatever is due next.

mod client;
mod invariants;
mod server;
pub mod trace;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use talkburst_machines::client::FloorRequest;
use talkburst_machines::controlling::{Join, LeaveReason, Role, Settings};
use talkburst_machines::{Time, parse_duration};
use talkburst_wire::mbcp::{Priority, Sender};
use talkburst_wire::sdp::StreamId;

pub use client::Client;
pub use server::{Outside, RELAY_IP, Server, addresses};

pub const CLIENT_IP: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
pub const SPEECH: StreamId = StreamId::SPEECH;
pub const PLAIN: &str = "multimedia=1";
pub const QUEUING: &str = "queuing=1;tb_priority=3;multimedia=1";

#[derive(Clone, Debug)]
pub struct Datagram {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// Says when each copy of a datagram arrives, given its line of the trace. No copy means that it is lost.
pub type Network = Box<dyn FnMut(&str) -> Vec<Duration>>;

pub struct World {
    pub now: Time,
    pub server: Server,
    pub clients: Vec<Client>,
    pub network: Network,
    /// By time of arrival, then in order of sending.
    flying: BTreeMap<(Time, usize), Datagram>,
    /// Every datagram: `ann> Request` goes to the server, and `>ann Granted` comes from it.
    pub trace: Vec<(Time, String)>,
    /// Whether [`expect`](Self::expect) covers RTCP.
    pub expects_reports: bool,
    /// Whether each join adds video, and if so whether on a floor of its own.
    pub video: Option<bool>,
    invariants: invariants::Invariants,
    checked: usize,
    joins: u16,
}

/// Loses and duplicates so many datagrams in a hundred, and delays each by up to `delay` milliseconds.
pub fn bad_network(mut random: fastrand::Rng, (loss, duplication, delay): (u8, u8, u64)) -> Network {
    Box::new(move |_| {
        let copies =
            if random.u8(..100) < loss { 0 } else { 1 + usize::from(random.u8(..100) < duplication) };
        (0..copies).map(|_| ms(random.u64(0..=delay))).collect()
    })
}

/// Loses the next `count` datagrams whose line starts with `line`, and no others.
pub fn losing(line: &'static str, mut count: usize) -> Network {
    Box::new(move |sent| {
        let lost = count > 0 && sent.starts_with(line);
        count -= usize::from(lost);
        if lost { Vec::new() } else { vec![Duration::ZERO] }
    })
}

/// Default settings with these timers, as in `t1=4s t2=1s`. Idle is not repeated unless T7 is among them.
pub fn timers(text: &str) -> Settings {
    let mut settings =
        Settings { idle_repeats: if text.contains("t7") { 11 } else { 0 }, ..Settings::default() };
    for (name, value) in text.split_whitespace().map(|timer| timer.split_once('=').unwrap()) {
        settings.timers.set(name.parse().unwrap(), parse_duration(value).unwrap()).unwrap();
    }
    settings
}

pub fn uri(name: &str) -> String {
    format!("sip:{name}@example.com")
}

pub fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

impl World {
    /// Its network loses nothing and takes no time.
    pub fn new(settings: Settings) -> Self {
        let now = Time::default();
        Self {
            now,
            server: Server::new(settings, now),
            clients: Vec::new(),
            network: Box::new(|_| vec![Duration::ZERO]),
            flying: BTreeMap::new(),
            trace: Vec::new(),
            expects_reports: false,
            video: None,
            invariants: Default::default(),
            checked: 0,
            joins: 0,
        }
    }

    /// With these users joined, and their greetings already checked.
    pub fn with(settings: Settings, parameters: &str, users: &str) -> Self {
        let mut world = Self::new(settings);
        for user in users.split(' ') {
            world.join(user, parameters).expect(&format!(">{user} Idle"));
        }
        world
    }

    pub fn client(&mut self, name: &str) -> &mut Client {
        self.clients.iter_mut().find(|client| client.name == name).unwrap()
    }

    pub fn join(&mut self, name: &str, parameters: &str) -> &mut Self {
        self.join_as(name, parameters, Join::default())
    }

    pub fn join_as(&mut self, name: &str, parameters: &str, join: Join) -> &mut Self {
        self.joins += 1;
        let address = SocketAddr::new(CLIENT_IP, self.joins);
        let (user, offer) = (uri(name), self.offer(address, parameters, "sendrecv"));
        let plan =
            self.server.session.plan_join(Join { user: user.clone(), offer, ..join }, self.now).unwrap();
        self.server.commit(plan, self.now);
        self.clients.push(Client::new(name, address, parameters, &self.server.session, self.now));
        self.tell_clients()
    }

    /// Puts a client on hold, or takes it off.
    pub fn hold(&mut self, name: &str, on: bool) -> &mut Self {
        let Client { address, parameters, .. } = self.client(name);
        let (address, parameters) = (*address, parameters.clone());
        let offer = self.offer(address, &parameters, if on { "sendonly" } else { "sendrecv" });
        let session = &self.server.session;
        self.server
            .commit(session.plan_update(session.find(&uri(name)).unwrap(), offer, None).unwrap(), self.now);
        self.tell_clients()
    }

    pub fn transfer(&mut self, role: Role, name: &str) -> &mut Self {
        let now = self.now;
        self.server.catch_up(now);
        self.dispatch();
        self.server.transfer(role, &uri(name), self.now);
        self.tell_clients()
    }

    fn offer(&self, address: SocketAddr, parameters: &str, direction: &str) -> String {
        let port = address.port();
        let stream = |line: &str, label: &str| {
            format!(
                "m={}\na=rtcp:{port}\na=label:{label}\na={direction}\n",
                line.replace("PORT", &port.to_string())
            )
        };
        let floor = |labels: &str| {
            format!("m=application {port} udp TBCP\na=fmtp:TBCP {parameters}\na=floorid:0 mstrm:{labels}\n")
        };
        let video = stream("video PORT RTP/AVP 96\na=rtpmap:96 H264/90000", "v");
        let rest = match self.video {
            None => floor("s"),
            Some(false) => video + &floor("s v"),
            Some(true) => video + &floor("s") + &floor("v"),
        };
        format!(
            "v=0\no=- 1 1 IN IP4 192.0.2.2\ns=-\nc=IN IP4 192.0.2.2\nt=0 0\n{}{rest}",
            stream("audio PORT RTP/AVP 0", "s")
        )
    }

    /// What the API's stream of events does: clients learn of an answer to their call, and of new roles.
    fn tell_clients(&mut self) -> &mut Self {
        self.clients.iter_mut().for_each(|client| client.catch_up(&self.server.session, self.now));
        self.run(0)
    }

    pub fn leave(&mut self, name: &str) -> &mut Self {
        let id = self.client(name).id;
        let session = &self.server.session;
        self.server
            .commit(session.plan_leave(&session.participants()[&id], LeaveReason::Requested), self.now);
        self.dispatch();
        self.clients.retain(|client| client.id != id);
        self.tell_clients()
    }

    /// Has a client do something, and runs until nothing more is due at this moment.
    pub fn act(&mut self, name: &str, action: impl FnOnce(&mut Client, Time)) -> &mut Self {
        let now = self.now;
        action(self.client(name), now);
        self.client(name).step(now);
        self.run(0)
    }

    pub fn press(&mut self, name: &str) -> &mut Self {
        self.press_at(name, Priority::Normal)
    }

    pub fn press_at(&mut self, name: &str, priority: Priority) -> &mut Self {
        let mut request = FloorRequest::default();
        request.priority = Some(priority);
        self.act(name, |client, now| client.endpoint.request(SPEECH, &request, now).unwrap())
    }

    /// From now on the user sends a packet every 20 ms while it may.
    pub fn speak(&mut self, name: &str) -> &mut Self {
        self.act(name, |client, _| client.ptime = Some(ms(20)))
    }

    pub fn let_go(&mut self, name: &str) -> &mut Self {
        self.act(name, |client, now| client.endpoint.release(SPEECH, now))
    }

    pub fn lose(&mut self, line: &'static str, count: usize) -> &mut Self {
        self.network = losing(line, count);
        self
    }

    pub fn run(&mut self, milliseconds: u64) -> &mut Self {
        let end = self.now + ms(milliseconds);
        while self.step(end) {}
        self.now = end;
        self
    }

    /// Does the next thing that is due by `end`, if there is one.
    pub fn step(&mut self, end: Time) -> bool {
        self.dispatch();
        let arrival = self.flying.first_key_value().map(|entry| entry.0.0);
        let next = self
            .clients
            .iter()
            .filter_map(Client::deadline)
            .chain(arrival)
            .chain(self.server.deadline())
            .min();
        let Some(next) = next.filter(|&next| next <= end) else { return false };
        self.now = self.now.max(next);
        let now = self.now;
        if self.server.deadline().is_some_and(|deadline| deadline <= now) {
            self.server.step(now);
        } else if arrival.is_some_and(|arrival| arrival <= now) {
            let (_, datagram) = self.flying.pop_first().unwrap();
            if datagram.to.ip() == RELAY_IP {
                self.server.receive(datagram, now);
            } else if let Some(client) = self.clients.iter_mut().find(|client| client.address == datagram.to)
            {
                client.receive(&datagram, now);
                client.step(now);
            }
        } else {
            self.clients.iter_mut().for_each(|client| client.step(now));
        }
        true
    }

    /// Hands what has been sent to the network.
    fn dispatch(&mut self) {
        let mut sent = std::mem::take(&mut self.server.sent);
        self.invariants.check(&self.server, &self.clients, &sent);
        self.clients.iter_mut().for_each(|client| sent.append(&mut client.sent));
        for datagram in sent {
            let Some(client) =
                self.clients.iter().find(|client| [datagram.from, datagram.to].contains(&client.address))
            else {
                continue;
            };
            let from = if datagram.from == client.address { Sender::Client } else { Sender::Server };
            let what = trace::describe(&datagram, from, client.dialect);
            let what =
                if client.floor_at(&datagram) == Some(StreamId::VIDEO) { what + " (video)" } else { what };
            let mut line = match from {
                Sender::Client => format!("{}> {what}", client.name),
                Sender::Server => format!(">{} {what}", client.name),
            };
            let delays = (self.network)(&line);
            if delays.is_empty() {
                line += " (lost)";
            }
            for (copy, delay) in delays.into_iter().enumerate() {
                self.flying.insert((self.now + delay, 4 * self.trace.len() + copy), datagram.clone());
            }
            self.trace.push((self.now, line));
        }
    }

    /// The datagrams since the last check must be exactly these. A run of RTP shows each of its lines once.
    #[track_caller]
    pub fn expect(&mut self, lines: &str) -> &mut Self {
        let mut seen: Vec<&str> = Vec::new();
        let is_report = |line: &str| line.contains(" SR") || line.contains(" RR");
        for (_, line) in
            self.trace[self.checked..].iter().filter(|entry| self.expects_reports || !is_report(&entry.1))
        {
            if !seen.iter().rev().take_while(|earlier| earlier.contains("RTP")).any(|earlier| earlier == line)
            {
                seen.push(line);
            }
        }
        let expected: Vec<&str> = lines.split(',').map(str::trim).filter(|line| !line.is_empty()).collect();
        assert_eq!(seen.join(", "), expected.join(", "), "at {:?}", self.now.since_epoch());
        self.skip()
    }

    /// Nothing is sent, RTP aside, until exactly this much later, and then these lines are.
    #[track_caller]
    pub fn after(&mut self, milliseconds: u64, lines: &str) -> &mut Self {
        self.run(milliseconds - 1).without_media().expect("").run(1).without_media().expect(lines)
    }

    fn without_media(&mut self) -> &mut Self {
        let recent = self.trace.split_off(self.checked);
        let (media, messages): (Vec<_>, Vec<_>) =
            recent.into_iter().partition(|entry| entry.1.contains("RTP"));
        self.checked += media.len();
        self.trace.extend(media.into_iter().chain(messages));
        self
    }

    pub fn skip(&mut self) -> &mut Self {
        self.checked = self.trace.len();
        self
    }
}

impl Drop for World {
    /// A failure shows the messages that led to it.
    fn drop(&mut self) {
        if std::thread::panicking() {
            for (time, line) in &self.trace {
                println!("{:9.3}  {line}", time.since_epoch().as_secs_f64());
            }
        }
    }
}
