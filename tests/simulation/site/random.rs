//! Seeded runs: users monitor several sessions and make calls, over a bad network on both sides of the Participating
//! Function. `SEEDS` chooses them, as for [`crate::random`].

use std::collections::BTreeMap;

use fastrand::Rng;
use talkburst_machines::Time;
use talkburst_machines::controlling::Join;
use talkburst_wire::mbcp::{self, Dialect, Message, Sender};

use super::flows::set_up;
use super::handset::Handset;
use super::{Site, session_at};
use crate::world::{CLIENT_IP, RELAY_IP, bad_network, ms, timers, trace, uri};

const SESSIONS: usize = 3;
const ACTIONS: usize = 80;
/// They monitor sessions. The last never talks.
const USERS: [&str; 3] = ["ann", "bob", "quiet"];
/// In milliseconds, one way.
const MAX_DELAY: u64 = 400;
/// It has a Pre-established Session.
const CALLER: &str = "cy";

struct Run {
    site: Site,
    random: Rng,
    t14: u64,
    models: BTreeMap<&'static str, Model>,
}

/// What the network and the user's own requests show of one user.
#[derive(Default)]
struct Model {
    primary: Option<usize>,
    on_hold: [bool; SESSIONS],
    /// When it last joined each.
    joined: [Time; SESSIONS],
    /// Granted has passed, and no Release, Idle or Taken since.
    permitted: [bool; SESSIONS],
    /// The session of the latest packet, and when, unless the user has changed its selection since.
    heard: Option<(usize, Time)>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let t14 = random.u64(500..4000);
        let mut site =
            Site::new(SESSIONS as u16, &timers(&format!("t14={t14}ms t1=2s t2=6s t8=300ms t9=500ms")));
        for session in 0..SESSIONS {
            site.join_directly(&format!("talker{session}"), session, "queuing=1");
        }
        site.pre_establish(CALLER, "queuing=1;fast_setup=1");
        let quality = (random.u8(..=30), random.u8(..=10), random.choice([5, 50, MAX_DELAY]).unwrap());
        site.network = bad_network(random.fork(), quality);
        Self { site, random, t14, models: USERS.map(|user| (user, Model::default())).into() }
    }

    fn act(&mut self) {
        let (user, session) = (self.random.choice(USERS).unwrap(), self.random.usize(..SESSIONS));
        let talker = [format!("talker{session}"), user.replace("quiet", CALLER)]
            [usize::from(self.random.u8(..3) == 0)]
        .clone();
        let ptime = self.random.choice([60, 160, 400]);
        match self.random.u8(..100) {
            0..30 => {
                self.site.act(&talker, |handset, now| {
                    handset.ptime = ptime;
                    handset.press(session, now);
                });
            }
            30..50 => _ = self.site.act(&talker, Handset::let_go),
            50..80 => self.change(user, session),
            80..87 => _ = self.site.act(CALLER, set_up(session)),
            87..93 => _ = self.site.invite(CALLER, session),
            93..97 => _ = self.site.bye(CALLER),
            _ => _ = self.site.hang_up(CALLER),
        }
    }

    /// Joins, leaves, holds, locks, or chooses the primary session.
    fn change(&mut self, user: &'static str, session: usize) {
        let (primary, locked, on_hold) =
            (self.random.u8(..3) == 0, self.random.u8(..6) == 0, self.random.u8(..6) == 0);
        let parameters =
            format!("queuing=1;poc_sess_priority={};poc_lock={}", u8::from(primary), u8::from(locked));
        let model = self.models.get_mut(user).unwrap();
        let is_in = self.site.home.find(user, Some(session)).is_some();
        let leaves = is_in && self.random.u8(..4) == 0;
        model.primary =
            if primary && !leaves { Some(session) } else { model.primary.filter(|&other| other != session) };
        model.on_hold[session] = false;
        if !is_in {
            model.joined[session] = self.site.now;
            self.site.join(user, session, &parameters, Join::default());
        } else if leaves {
            model.permitted[session] = false;
            self.site.leave(user, session);
        } else {
            model.on_hold[session] = on_hold;
            self.site.update(user, session, &parameters, on_hold);
        }
        // What passed during the change was under either the old choice or the new.
        self.check(Some(user));
        self.models.get_mut(user).unwrap().heard = None;
    }

    fn check(&mut self, changing: Option<&str>) {
        for (now, input, outputs) in std::mem::take(&mut self.site.handled) {
            for (&user, model) in &mut self.models {
                let lines = || self.site.home.lines.iter().filter(|line| line.user == uri(user));
                let session_of =
                    |address| Some(lines().find(|line| line.address == address)?.stay.as_ref()?.0);
                let messages = |datagram: &crate::world::Datagram, from| -> Vec<_> {
                    mbcp::decode(&datagram.bytes, from, Dialect::Mbcp)
                        .flatten()
                        .filter(|_| !trace::is_rtp(datagram))
                        .collect()
                };
                if let Some(session) = session_of(input.from).filter(|_| input.from.ip() == CLIENT_IP) {
                    model.permitted[session] &=
                        !matches!(messages(&input, Sender::Client)[..], [(_, Message::Release { .. })]);
                }
                let is_media = input.from.ip() == RELAY_IP && trace::is_rtp(&input);
                let mut own = outputs.iter().filter_map(|output| Some((session_of(output.to)?, output)));
                if !is_media {
                    for (session, output) in own {
                        match messages(output, Sender::Server)[..] {
                            [(_, Message::Granted(_))] => {
                                (model.permitted[session], model.heard) = (true, None)
                            }
                            [(_, Message::Idle { .. } | Message::Taken(_))] => {
                                model.permitted[session] = false
                            }
                            _ => {}
                        }
                    }
                    continue;
                }
                if changing == Some(user) {
                    continue;
                }
                let (session, passed) =
                    (session_at(input.from), own.any(|(_, output)| trace::is_rtp(output)));
                let locked = lines()
                    .find(|line| line.is_locked)
                    .and_then(|line| Some(line.stay.as_ref()?.0))
                    .filter(|&locked| !model.on_hold[locked]);
                let is_due = locked.or(model.primary) == Some(session) && !model.on_hold[session];
                // A packet sent before the join may be for a leg that has gone since.
                let is_stray = now.since(model.joined[session]) <= ms(MAX_DELAY);
                assert!(
                    passed || !is_due || is_stray || user != "quiet",
                    "CLIPPED: {user} missed a packet of session {session} at {now:?}"
                );
                if !passed {
                    continue;
                }
                // One who leaves and at once rejoins is new to the relay, and may hear the end of its own burst.
                let own = self.site.handsets.iter().find(|handset| handset.name == user).unwrap().number;
                let has_rejoined = now.since(model.joined[session]) <= ms(2 * MAX_DELAY);
                assert!(input.bytes[12..] != own.to_be_bytes() || has_rejoined, "ECHO: {user}");
                assert!(
                    locked.is_none_or(|locked| locked == session) || model.permitted[session],
                    "LOCK: {user} heard session {session} at {now:?}"
                );
                // A packet that trails Idle may be up to 200 ms into T14.
                let displaced =
                    model.heard.filter(|heard| heard.0 != session && now.since(heard.1) < ms(self.t14 - 200));
                assert!(
                    displaced.is_none() || is_due || model.permitted[session],
                    "TWO SESSIONS: {user} heard {session} at {now:?}, after {displaced:?}"
                );
                model.heard = Some((session, now));
            }
        }
    }

    /// Once the network has healed, the Pre-established Session must make a call, and everyone must hear a lone talker.
    fn heal(&mut self) {
        self.site.network = Box::new(|_| vec![ms(1)]);
        self.site.run(1000);
        for name in self.site.handsets.iter().map(|handset| handset.name.clone()).collect::<Vec<_>>() {
            self.site.act(&name, Handset::let_go);
        }
        self.site.run(30_000);
        self.check(None);
        if self.site.handset(CALLER).call().is_some() {
            self.site.hang_up(CALLER);
        }
        self.site.act(CALLER, set_up(0)).run(1000);
        assert_eq!(self.site.handset(CALLER).call(), Some(0), "STUCK");
        for user in USERS {
            (1..SESSIONS)
                .filter(|&session| self.site.home.find(user, Some(session)).is_some())
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|session| {
                    self.site.update(user, session, "queuing=1;poc_lock=0", false);
                });
        }
        self.site.handsets.iter_mut().for_each(|handset| handset.heard.clear());
        self.site.act("talker0", |handset, now| {
            handset.ptime = None;
            handset.press(0, now);
        });
        self.site.run(10).act("talker0", Handset::say).run(10);
        for name in USERS.into_iter().chain([CALLER]) {
            let listens = self.site.handset(name).stays.contains_key(&0)
                && self.models.get(name).is_none_or(|model| !model.on_hold[0]);
            assert_eq!(self.site.handset(name).heard.len(), usize::from(listens), "DEAF: {name}");
        }
    }
}

fn run(seed: u64) -> Vec<String> {
    let mut run = Run::new(seed);
    for _ in 0..ACTIONS {
        run.act();
        let pause = run.random.choice([1, 20, 200, 1500]).unwrap();
        run.site.run(run.random.u64(..=pause));
        run.check(None);
    }
    run.heal();
    std::mem::take(&mut run.site.trace).into_iter().map(|entry| entry.1).collect()
}

#[test]
fn no_seed_lets_a_user_hear_two_sessions_at_once() {
    crate::random::for_each_seed(run);
}

/// A run that never reached these would check little.
#[test]
fn the_seeds_reach_every_message_of_the_participating_function() {
    let lines: Vec<String> = (0..50).flat_map(run).collect();
    for line in [
        "cy>P Setup",
        "P>cy Connect",
        "P>cy Disconnect",
        "cy>P RTP",
        "P>cy RTP",
        "P>ann Granted",
        "P>ann Queued 0",
        "P>quiet RTP",
        "P>quiet SR",
        "P>C RR",
    ] {
        assert!(lines.iter().any(|sent| sent == line), "no seed sent {line}");
    }
}
