//! A client in several sessions, perhaps with a Pre-established Session. Its user speaks whenever it may.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use talkburst_machines::client::{
    CallNews, Endpoint, Event, FloorRequest, Notification, Payload, PreEstablished, Reception, Simultaneous,
};
use talkburst_machines::participating::address::Identity;
use talkburst_machines::{Time, Timers};
use talkburst_wire::sdp::Description;

use crate::world::{Datagram, SPEECH, ms};

pub struct Handset {
    pub name: String,
    pub number: u32,
    /// Every one that it has had.
    pub addresses: Vec<SocketAddr>,
    /// By session.
    pub stays: BTreeMap<usize, (SocketAddr, Endpoint)>,
    pub standing: Option<(SocketAddr, PreEstablished)>,
    pub simultaneous: Simultaneous<usize>,
    pub ptime: Option<u64>,
    next_packet: Option<Time>,
    /// The session of each packet that it has rendered.
    pub heard: Vec<usize>,
    pub notifications: Vec<Notification>,
    pub calls: Vec<CallNews>,
    pub sent: Vec<Datagram>,
}

impl Handset {
    pub fn new(name: &str, number: u32) -> Self {
        Self {
            name: name.to_owned(),
            number,
            addresses: Vec::new(),
            stays: BTreeMap::new(),
            standing: None,
            simultaneous: Simultaneous::default(),
            ptime: None,
            next_packet: None,
            heard: Vec::new(),
            notifications: Vec::new(),
            calls: Vec::new(),
            sent: Vec::new(),
        }
    }

    pub fn enter(&mut self, session: usize, address: SocketAddr, answer: &Description, now: Time) {
        self.stays.insert(
            session,
            (address, Endpoint::new(answer, Timers::default(), false, (1000 + self.number, 65_500), now)),
        );
    }

    pub fn leave(&mut self, session: usize) {
        self.stays.remove(&session);
        self.simultaneous.remove(&session);
    }

    pub fn machine(&mut self) -> &mut PreEstablished {
        &mut self.standing.as_mut().unwrap().1
    }

    /// The session that its Pre-established Session is in.
    pub fn call(&self) -> Option<usize> {
        let address = self.standing.as_ref()?.0;
        self.stays.iter().find(|stay| stay.1.0 == address).map(|stay| *stay.0)
    }

    pub fn press(&mut self, session: usize, now: Time) {
        self.stays.get_mut(&session).map(|stay| stay.1.request(SPEECH, &FloorRequest::default(), now));
    }

    pub fn let_go(&mut self, now: Time) {
        self.stays.values_mut().for_each(|stay| stay.1.release(SPEECH, now));
    }

    /// Sends one packet wherever it may. The payload is its number.
    pub fn say(&mut self, now: Time) {
        let payload = Payload::new(SPEECH, now.since_epoch(), self.number.to_be_bytes().into());
        self.stays.values_mut().for_each(|stay| _ = stay.1.send(&payload, now));
    }

    pub fn receive(&mut self, datagram: &Datagram, now: Time) {
        if !self.addresses.contains(&datagram.to) {
            return;
        }
        if let Some((_, machine)) = self.standing.as_mut().filter(|standing| standing.0 == datagram.to) {
            machine.handle_datagram(datagram.from, &datagram.bytes);
            self.step(now);
        }
        for (_, endpoint) in self.stays.values_mut().filter(|stay| stay.0 == datagram.to) {
            endpoint.handle_datagram(datagram.from, &datagram.bytes, now);
        }
        self.step(now);
    }

    pub fn deadline(&self) -> Option<Time> {
        let stays = self.stays.values().filter_map(|stay| stay.1.deadline());
        stays
            .chain(self.standing.as_ref().map(|standing| standing.1.deadline()))
            .chain(self.next_packet)
            .min()
    }

    pub fn step(&mut self, now: Time) {
        self.step_standing(now);
        self.stays.values_mut().for_each(|stay| stay.1.handle_timeout(now));
        match self.ptime.filter(|_| self.stays.values().any(|stay| stay.1.may_send(SPEECH))) {
            Some(ptime) if self.next_packet.is_none_or(|due| due <= now) => {
                self.say(now);
                self.next_packet = Some(now + ms(ptime));
            }
            Some(_) => {}
            None => self.next_packet = None,
        }
        while let Some((session, event)) =
            self.stays.iter_mut().find_map(|(&session, stay)| Some((session, stay.1.poll_event()?)))
        {
            let active = self.simultaneous.active().and_then(|active| self.stays.get(active));
            let reception = self.simultaneous.handle(
                &session,
                &event,
                active.is_some_and(|stay| stay.1.may_send(SPEECH)),
            );
            if let Reception::Switch(Some(before)) = reception {
                self.stays.get_mut(&before).unwrap().1.release(SPEECH, now);
            }
            match event {
                Event::Media(_) if reception != Reception::Discard => self.heard.push(session),
                Event::Floor(_, news) => self.notifications.push(news),
                _ => {}
            }
        }
        for (from, endpoint) in self.stays.values_mut() {
            self.sent.extend(std::iter::from_fn(|| endpoint.poll_transmit()).map(|(to, bytes)| Datagram {
                from: *from,
                to,
                bytes,
            }));
        }
    }

    fn step_standing(&mut self, now: Time) {
        let Some((from, machine)) = &mut self.standing else { return };
        let from = *from;
        machine.handle_timeout(now);
        self.sent.extend(std::iter::from_fn(|| machine.poll_transmit()).map(|(to, bytes)| Datagram {
            from,
            to,
            bytes,
        }));
        while let Some(news) = self.machine().poll_news() {
            self.call().into_iter().for_each(|session| self.leave(session));
            if let CallNews::Connected(connect, answer) = &news {
                self.enter(
                    Identity::parse(connect.session_identity.as_ref().unwrap()).session_id as usize - 1,
                    from,
                    answer,
                    now,
                );
            }
            self.calls.push(news);
        }
    }
}
