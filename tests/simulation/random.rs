//! Seeded runs: users act at random over a bad network, which then heals.
//!
//! `SEEDS=2000..9000` chooses the seeds, and `SEEDS=17` replays one. A failing seed prints its messages.

use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;
use talkburst_machines::FloorId;
use talkburst_machines::client::{Decision, FloorRequest, Notification, State};
use talkburst_machines::controlling::{
    Invited, Join, Output, Phase, ReleasePolicy, Role, SessionKind, Settings,
};
use talkburst_wire::mbcp::Priority;
use talkburst_wire::sdp::{Scheme, StreamId};

use crate::world::*;

const ACTIONS: usize = 80;
const MAX_CLIENTS: usize = 6;

struct Run {
    world: World,
    random: Rng,
    moderated: bool,
    joins: usize,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut time = |name, range| format!("{name}={}ms ", random.u64(range));
        let times = [
            time("t1", 800..4000),
            time("t2", 1000..8000),
            time("t8", 200..1000),
            time("t9", 500..5000),
            time("t22", 1500..5000),
        ];
        let kinds = [
            SessionKind::Chat,
            SessionKind::Chat,
            SessionKind::Adhoc,
            SessionKind::Prearranged,
            SessionKind::OneManyOne,
            SessionKind::Dispatch,
        ];
        let settings = Settings {
            kind: random.choice(kinds).unwrap(),
            scheme: random
                .choice([Scheme::Priority, Scheme::Priority, Scheme::Fifo, Scheme::Fair, Scheme::NoQueue])
                .unwrap(),
            idle_repeats: random.u8(0..4),
            sequence_numbers: random.bool(),
            answer_time: 600,
            release: ReleasePolicy {
                on_inactivity: Some(false),
                min_participants: Some(0),
                ..ReleasePolicy::default()
            },
            ..timers(&times.concat())
        };
        let moderated = settings.scheme != Scheme::NoQueue && random.u8(..5) == 0;
        let mut world = World::new(settings);
        world.video = random.choice([None, None, None, Some(false), Some(true)]).unwrap();
        world.server.link_delay = ms(random.u64(0..30));
        let (loss, duplication, delay) =
            (random.u8(..=30), random.u8(..=10), random.choice([5, 50, 400]).unwrap());
        world.network = bad_network(random.fork(), (loss, duplication, delay));
        Self { world, random, moderated, joins: 0 }
    }

    fn join(&mut self) {
        self.joins += 1;
        let random = &mut self.random;
        let (privacy, crisis) = (random.u8(..4) == 0, self.joins > 2 && random.u8(..12) == 0);
        let dispatcher =
            self.joins == 1 && self.world.server.session.record().settings.kind.is_one_many_one();
        let options = [
            ("queuing=1", 75),
            ("multimedia=1", 75),
            ("timestamp=1", 25),
            ("tb_granted=1", 40),
            ("MB_seg_Preload=5", 25),
            ("imp_mb_req=1", 15),
            ("local_grant=1", 20),
            // The session ends with its dispatcher.
            ("still_alive=1", if dispatcher { 0 } else { 30 }),
            ("moderator=1", if self.moderated && !crisis { 35 } else { 0 }),
        ];
        let mut parameters = format!(
            "tb_priority={}",
            if crisis { 3 } else { random.choice([0, 1, 1, 1, 2, 2, 3, 3]).unwrap() }
        );
        parameters.extend(
            options
                .iter()
                .filter(|option| random.u8(..100) < option.1)
                .map(|option| format!(";{}", option.0)),
        );
        let name = format!("{}{}x", if privacy { "private" } else { "user" }, self.joins);
        let invited = random.choice([Invited::Nobody, Invited::Manual, Invited::Automatic]).unwrap();
        let join = Join {
            nick_name: Some(name.to_uppercase()),
            privacy,
            crisis,
            dispatcher,
            invited,
            ..Join::default()
        };
        let ptime = (random.u8(..10) > 0).then(|| ms(random.choice([60, 160, 400]).unwrap()));
        self.world.join_as(&name, &parameters, join).act(&name, |client, _| client.ptime = ptime);
    }

    fn leave(&mut self, name: &str) {
        if self.world.server.session.record().holder(Role::Dispatcher) != Some(&uri(name)) {
            self.world.leave(name);
        }
    }

    fn act(&mut self) {
        let count = self.world.clients.len();
        if count == 0 || (count < MAX_CLIENTS && self.random.usize(..count * count + 1) == 0) {
            return self.join();
        }
        let name = self.world.clients[self.random.usize(..count)].name.clone();
        let floor =
            if self.world.video == Some(true) && self.random.bool() { StreamId::VIDEO } else { SPEECH };
        let (random, world) = (&mut self.random, &mut self.world);
        match random.u8(..100) {
            0..45 => {
                let mut request = FloorRequest::default();
                request.priority =
                    random.choice([Priority::Normal, Priority::Normal, Priority::High, Priority::Preemptive]);
                request.duration = (random.u8(..5) == 0).then(|| ms(random.u64(1000..9000)));
                world.act(&name, |client, now| _ = client.endpoint.request(floor, &request, now));
            }
            45..80 => _ = world.act(&name, |client, now| client.endpoint.release(floor, now)),
            80..84 => _ = world.act(&name, Client::send_media),
            84..88 => self.leave(&name),
            88..91 => _ = world.hold(&name, random.bool()),
            91..94 => _ = world.transfer(random.choice([Role::Dispatcher, Role::Moderator]).unwrap(), &name),
            94..97 => world.server.restart_owner(world.now),
            _ => world.server.drive(world.now, |session, now| {
                let burst = session.floors().next().unwrap().1.burst;
                session.revoke(FloorId::SPEECH, burst, now);
            }),
        }
    }

    /// Lets time pass. Meanwhile users who are told to stop mostly do, and the moderator decides.
    fn pass(&mut self, milliseconds: u64, healed: bool) {
        let outputs = self.world.server.outputs.len();
        self.world.run(milliseconds);
        let now = self.world.now;
        for (client, floor) in
            (0..self.world.clients.len()).flat_map(|client| [(client, SPEECH), (client, StreamId::VIDEO)])
        {
            let endpoint = &mut self.world.clients[client].endpoint;
            if endpoint.floor(floor).is_some_and(|floor| floor.state() == State::PendingRevoke)
                && self.random.u8(..4) > 0
            {
                endpoint.release(floor, now);
            }
            let waiting =
                self.random.choice(endpoint.waiting(floor)).map(|waiting| waiting.user.address.clone());
            let decision = match (waiting, if healed { 0 } else { self.random.u8(..12) }) {
                (Some(address), 0..5) => Some(Decision::Grant(address)),
                (Some(address), 5) => Some(Decision::Reject(address, "no".into())),
                (_, 6) => Some(Decision::Revoke),
                _ => None,
            };
            decision.map(|decision| endpoint.moderate(floor, decision, now));
            self.world.clients[client].step(now);
        }
        let is_lost = |client: &&Client| {
            client.notifications.contains(&Notification::ServerLost)
                || self.world.server.outputs[outputs..].contains(&Output::Unreachable(client.id))
        };
        for name in
            self.world.clients.iter().filter(is_lost).map(|client| client.name.clone()).collect::<Vec<_>>()
        {
            self.leave(&name);
        }
    }

    fn settle(&mut self, seconds: u64) {
        (0..seconds * 2).for_each(|_| self.pass(500, true));
    }

    /// Once everyone has let go the floors must fall idle, and then each user must be able to talk and be known to.
    fn heal(&mut self) {
        self.world.network = Box::new(|_| vec![ms(1)]);
        self.world.join("last", &format!("{QUEUING};imp_mb_req=0"));
        // Someone is to hear the caller, if the call still rings.
        if self.world.server.session.record().is_ringing() {
            self.world.join("later", &format!("{QUEUING};imp_mb_req=0"));
        }
        self.settle(1);
        for name in self.names() {
            self.world.act(&name, |client, now| {
                [SPEECH, StreamId::VIDEO].into_iter().for_each(|floor| client.endpoint.release(floor, now))
            });
        }
        self.settle(60);
        self.assert_agreed(None);
        for name in self.names() {
            let client = self.world.client(&name);
            let (id, parameters) = (client.id, client.parameters.clone());
            let record = self.world.server.session.record();
            let moderated = record.holder(Role::Moderator).is_some();
            if parameters.contains("tb_priority=0")
                || (moderated && !parameters.contains("queuing"))
                || self.world.clients.len() < 2
            {
                continue;
            }
            self.world.act(&name, |client, _| client.ptime = Some(ms(200))).press(&name);
            self.pass(100, true);
            self.pass(100, true);
            self.assert_agreed(Some(&name));
            assert_eq!(
                self.world.server.session.floors().next().unwrap().1.talker.map(|talker| talker.0),
                Some(id),
                "STUCK"
            );
            self.world.let_go(&name).run(200);
            self.assert_agreed(None);
        }
    }

    fn names(&self) -> Vec<String> {
        self.world.clients.iter().map(|client| client.name.clone()).collect()
    }

    /// `talker` has the floor of speech. Any other floor is idle.
    fn assert_agreed(&self, talker: Option<&str>) {
        let session = &self.world.server.session;
        for ((_, view), floor) in session.floors().zip([SPEECH, StreamId::VIDEO]) {
            let talker = talker.filter(|_| floor == SPEECH);
            let phase = if talker.is_some() { Phase::Taken } else { Phase::Idle };
            assert!(
                view.phase == phase && view.queue.is_empty() && view.referred.is_empty(),
                "STUCK: {view:?}"
            );
            let address = talker.map(|name| session.find(&uri(name)).unwrap().shown_as().0);
            for client in &self.world.clients {
                let machine = client.endpoint.floor(floor).unwrap();
                let expected = match Some(client.name.as_str()) == talker {
                    true => (State::HasPermission, None),
                    false => (State::NoPermission, address.as_ref()),
                };
                assert_eq!(
                    (machine.state(), machine.talker().map(|talker| &talker.address)),
                    expected,
                    "DISAGREEMENT: {}",
                    client.name
                );
            }
        }
    }
}

/// Returns the trace.
fn run(seed: u64) -> Vec<String> {
    let mut run = Run::new(seed);
    for _ in 0..ACTIONS {
        run.act();
        let pause = run.random.choice([1, 20, 200, 900]).unwrap();
        let pause = run.random.u64(..=pause);
        run.pass(pause, false);
    }
    run.heal();
    std::mem::take(&mut run.world.trace).into_iter().map(|entry| entry.1).collect()
}

#[test]
fn no_seed_breaks_an_invariant() {
    for_each_seed(run);
}

pub fn for_each_seed(run: fn(u64) -> Vec<String>) {
    let seeds = std::env::var("SEEDS").unwrap_or("0..2000".to_owned());
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is a number or a range such as 0..2000");
    let (first, end) = seeds
        .split_once("..")
        .map_or_else(|| (number(&seeds), number(&seeds) + 1), |(a, b)| (number(a), number(b)));
    let next = AtomicU64::new(first);
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < end
        {
            if std::panic::catch_unwind(|| run(seed)).is_err() {
                next.store(end, Ordering::Relaxed);
                panic!("seed {seed} has failed; replay it with SEEDS={seed}");
            }
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
}

#[test]
fn a_seed_replays_exactly() {
    (0..20).for_each(|seed| assert_eq!(run(seed), run(seed)));
}

/// A run that never reached these would check little.
#[test]
fn the_seeds_reach_every_message() {
    let lines: String = (0..300)
        .flat_map(run)
        .collect::<std::collections::BTreeSet<_>>()
        .into_iter()
        .map(|line| line + "\n")
        .collect();
    let messages = "Granted,Idle,Taken anonymous,Queued 2,NotQueued,QueueStatusRequest,StillAliveAck,SR,RR,RTP (video),Granted (video),\
        Deny 1,Deny 3,Deny 4,Deny 8,Deny 255,Revoke 2,Revoke 3,Revoke 4,Revoke 255,MOD RequestConfirm,MOD RequestReject,\
        MOD GrantedConfirm,MOD GrantedReject,MOD RevokeConfirm,MOD StatusConfirm,MOD Release";
    for message in messages.split(',') {
        assert!(lines.contains(&format!(" {message}")), "no seed sent {message}");
    }
}
