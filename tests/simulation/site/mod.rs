//! Several sessions, and a Participating Function between them and its users.
//!
//! In a trace `P` is that function and `C` a Controlling Function, so `ann>P Request` is followed by `P>C Request`.

mod flows;
mod handset;
mod home;
mod random;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use talkburst_machines::Time;
use talkburst_machines::controlling::Settings;
use talkburst_wire::mbcp::{Dialect, Sender};

use crate::world::{CLIENT_IP, Datagram, Network, RELAY_IP, Server, ms, trace};
use handset::Handset;
use home::{HOME_IP, Home};

pub struct Site {
    now: Time,
    servers: Vec<Server>,
    home: Home,
    handsets: Vec<Handset>,
    network: Network,
    flying: BTreeMap<(Time, usize), Datagram>,
    trace: Vec<(Time, String)>,
    checked: usize,
    /// What each datagram that has reached the Participating Function made it send.
    handled: Vec<(Time, Datagram, Vec<Datagram>)>,
    last_port: u16,
}

/// The session that a Controlling Function's port belongs to.
fn session_at(address: SocketAddr) -> usize {
    usize::from(address.port() - 20_000) / 100
}

impl Site {
    fn new(sessions: u16, settings: &Settings) -> Self {
        let now = Time::default();
        Self {
            now,
            servers: (0..sessions).map(|number| Server::numbered(number, settings.clone(), now)).collect(),
            home: Home::new(),
            handsets: Vec::new(),
            network: Box::new(|_| vec![Duration::ZERO]),
            flying: BTreeMap::new(),
            trace: Vec::new(),
            checked: 0,
            handled: Vec::new(),
            last_port: 0,
        }
    }

    fn handset(&mut self, name: &str) -> &mut Handset {
        if self.handsets.iter().all(|handset| handset.name != name) {
            self.handsets.push(Handset::new(name, self.handsets.len() as u32));
        }
        self.handsets.iter_mut().find(|handset| handset.name == name).unwrap()
    }

    fn act(&mut self, name: &str, action: impl FnOnce(&mut Handset, Time)) -> &mut Self {
        let now = self.now;
        action(self.handset(name), now);
        self.handset(name).step(now);
        self.run(0)
    }

    fn run(&mut self, milliseconds: u64) -> &mut Self {
        let end = self.now + ms(milliseconds);
        while self.step(end) {}
        self.now = end;
        self
    }

    fn step(&mut self, end: Time) -> bool {
        self.drive_standings();
        self.dispatch();
        let arrival = self.flying.first_key_value().map(|entry| entry.0.0);
        let servers = self.servers.iter().filter_map(Server::deadline);
        let next = servers
            .chain(self.handsets.iter().filter_map(Handset::deadline))
            .chain(self.home.deadline())
            .chain(arrival)
            .min();
        let Some(next) = next.filter(|&next| next <= end) else { return false };
        self.now = self.now.max(next);
        let now = self.now;
        if let Some(server) =
            self.servers.iter_mut().find(|server| server.deadline().is_some_and(|due| due <= now))
        {
            server.step(now);
        } else if let Some(entry) = self.flying.first_entry().filter(|entry| entry.key().0 <= now) {
            let datagram = entry.remove();
            match datagram.to.ip() {
                RELAY_IP => self.servers[session_at(datagram.to)].receive(datagram, now),
                HOME_IP => self.handled.push((now, datagram.clone(), self.home.receive(datagram, now))),
                _ => self.handsets.iter_mut().for_each(|handset| handset.receive(&datagram, now)),
            }
        } else {
            self.home.handle_timeout(now);
            self.handsets.iter_mut().for_each(|handset| handset.step(now));
        }
        true
    }

    fn dispatch(&mut self) {
        let mut sent: Vec<_> =
            self.servers.iter_mut().flat_map(|server| std::mem::take(&mut server.sent)).collect();
        sent.append(&mut self.home.sent);
        self.handsets.iter_mut().for_each(|handset| sent.append(&mut handset.sent));
        for datagram in sent {
            let name = |address: SocketAddr| match address.ip() {
                RELAY_IP => "C",
                HOME_IP => "P",
                _ => self
                    .handsets
                    .iter()
                    .find(|handset| handset.addresses.contains(&address))
                    .map_or("?", |handset| &handset.name),
            };
            let is_up = datagram.from.ip() == CLIENT_IP || datagram.to.ip() == RELAY_IP;
            let what = match datagram.bytes.len() {
                12 if trace::is_rtp(&datagram) => "Keep-alive".to_owned(),
                _ => trace::describe(
                    &datagram,
                    if is_up { Sender::Client } else { Sender::Server },
                    Dialect::Mbcp,
                ),
            };
            let mut line = format!("{}>{} {what}", name(datagram.from), name(datagram.to));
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

    /// The datagrams to and from the Participating Function since the last check must be exactly these, RTCP aside.
    #[track_caller]
    fn expect(&mut self, lines: &str) -> &mut Self {
        let seen = self.trace[self.checked..].iter().map(|entry| entry.1.as_str());
        let seen = seen.filter(|line| {
            (line.starts_with("P>") || line.contains(">P "))
                && !line.ends_with(" SR")
                && !line.ends_with(" RR")
        });
        let expected: Vec<&str> = lines.split(',').map(str::trim).collect();
        assert_eq!(
            seen.collect::<Vec<_>>().join(", "),
            expected.join(", "),
            "at {:?}",
            self.now.since_epoch()
        );
        self.skip()
    }

    fn skip(&mut self) -> &mut Self {
        self.checked = self.trace.len();
        self
    }
}

impl Drop for Site {
    /// A failure shows the messages that led to it.
    fn drop(&mut self) {
        for (time, line) in self.trace.iter().filter(|_| std::thread::panicking()) {
            println!("{:9.3}  {line}", time.since_epoch().as_secs_f64());
        }
    }
}
