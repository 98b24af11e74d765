//! Groups that talk without a pause, and what their clients notice of a fault.
//!
//! In each, three users take turns through the queue, one listens, and one keeps asking for a place and giving it up.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use talkburst_client::v1::AnswerMode;
use talkburst_client::{
    Callee, Client, Event, FloorRequest, JoinOptions, Notification, Participant, Payload, Standby, StreamId,
};
use tokio::task::JoinSet;

use super::{Server, block_on, eventually, uri};

const TALKERS: usize = 3;
const LISTENER: usize = 3;
const PROBE: usize = 4;
const MEMBERS: usize = 5;
const PACKET_TIME: Duration = Duration::from_millis(20);
const BURST_PACKETS: u32 = 50;
const PROBE_PAUSE: Duration = Duration::from_millis(100);
/// A place that has led to no grant for this long is lost.
const LONGEST_WAIT: Duration = Duration::from_secs(20);
const SPEECH: StreamId = StreamId::SPEECH;

pub struct Crowd {
    groups: Vec<Arc<Mutex<Group>>>,
    _tasks: JoinSet<()>,
}

/// What the clients have noticed, in all or at worst.
#[derive(Clone, Debug, Default)]
pub struct Damage {
    /// Counted for each who should have heard them.
    pub deliveries: u64,
    pub lost_packets: u64,
    pub lost_places: u64,
    /// Packets that were heard after one of a later burst.
    pub overlaps: u64,
    /// The longest time between two answers to the probe, which pauses for 0.1 s by itself.
    pub without_floor: Duration,
    /// The longest time between two packets at a listener, and the latest end of any over half a second.
    pub silence: Duration,
    pub voice_back: Option<SystemTime>,
    pub departures: Vec<String>,
}

#[derive(Default)]
struct Group {
    damage: Damage,
    bursts: u32,
    packets: u32,
    /// How many have yet to hear each packet.
    unheard: HashMap<u32, u64>,
    turns: [u32; TALKERS],
    /// Since when each has had a place.
    queued: [Option<Instant>; TALKERS],
    answered: Option<Instant>,
    heard: Option<Instant>,
}

impl Crowd {
    /// Of every four groups, two are on the direct path, one has the Participating Function in the path, and one uses
    /// Pre-established Sessions. The groups take turns among `clients`.
    pub fn gather(server: &Server, clients: &[Client], count: usize, srtp: bool) -> Self {
        let (mut tasks, groups) =
            (JoinSet::new(), Vec::from_iter((0..count).map(|_| Arc::<Mutex<Group>>::default())));
        for (number, group) in groups.iter().enumerate() {
            let name = format!("group-{number}");
            server.cli(&format!("session create {name} --codec pcmu --timer t11=250ms")).ok();
            block_on(async {
                let mut members = Vec::new();
                for member in 0..MEMBERS {
                    let mut options = JoinOptions::new(uri(&format!("user-{number}-{member}")));
                    (options.codecs, options.srtp) = (vec!["pcmu".parse().unwrap()], Some(srtp));
                    options.via_participating = number % 4 == 1;
                    let client = &clients[(number / 4 + member) % clients.len()];
                    members.push(if number % 4 == 3 && member != PROBE {
                        let standby = client.pre_establish(options, AnswerMode::None).await.unwrap();
                        (standby.call(&Callee::group(&name), |_| {}).await.unwrap(), Some(standby))
                    } else {
                        (client.join(&name, options).await.unwrap(), None)
                    });
                }
                for (index, (participant, standby)) in members.into_iter().enumerate() {
                    let member = Member {
                        index,
                        group: group.clone(),
                        participant,
                        _standby: standby,
                        state: State::Resting,
                        latest_burst: 0,
                    };
                    tasks.spawn(member.run());
                }
            });
        }
        let crowd = Self { groups, _tasks: tasks };
        crowd.damage();
        crowd
    }

    /// Waits until every talker has had a turn, and returns what was noticed since the last call.
    #[track_caller]
    pub fn damage(&self) -> Damage {
        let marks: Vec<_> =
            self.groups.iter().map(|group| group.lock().unwrap()).map(|group| group.turns).collect();
        let (mut total, began) = (Damage::default(), Instant::now());
        for (number, (group, turns)) in self.groups.iter().zip(marks).enumerate() {
            eventually(&format!("everyone in group {number} had talked and been answered"), || {
                let group = group.lock().unwrap();
                assert!(group.damage.departures.is_empty(), "{:?}", group.damage.departures);
                group.turns.iter().zip(turns).all(|(now, before)| *now > before)
                    && [group.answered, group.heard].iter().all(|time| *time > Some(began))
            });
        }
        // What was sent by now has arrived once its burst and the next are over.
        let marks: Vec<_> = self
            .groups
            .iter()
            .map(|group| group.lock().unwrap())
            .map(|group| (group.bursts, group.packets))
            .collect();
        for (group, (bursts, packets)) in self.groups.iter().zip(marks) {
            eventually("the talk went on", || group.lock().unwrap().bursts > bursts + 1);
            let mut group = group.lock().unwrap();
            let damage = std::mem::take(&mut group.damage);
            total.lost_packets +=
                group.unheard.extract_if(|&packet, _| packet <= packets).map(|entry| entry.1).sum::<u64>();
            total.deliveries += damage.deliveries;
            total.lost_places += damage.lost_places;
            total.overlaps += damage.overlaps;
            total.without_floor = total.without_floor.max(damage.without_floor);
            total.silence = total.silence.max(damage.silence);
            total.voice_back = total.voice_back.max(damage.voice_back);
        }
        total
    }
}

impl Damage {
    #[track_caller]
    pub fn assert_none(&self) {
        assert!(
            self.deliveries > 0 && [self.lost_packets, self.lost_places, self.overlaps] == [0; 3],
            "{self:?}"
        );
    }
}

#[derive(Clone, Copy)]
enum State {
    Resting,
    Asking(Instant),
    /// With the burst's number, and the packets sent.
    Talking(u32, u32),
    Releasing,
}

struct Member {
    index: usize,
    group: Arc<Mutex<Group>>,
    participant: Participant,
    _standby: Option<Standby>,
    state: State,
    latest_burst: u32,
}

impl Member {
    async fn run(mut self) {
        let mut due = Instant::now();
        loop {
            match tokio::time::timeout_at(due.into(), self.participant.next_event()).await {
                Ok(Ok(event)) => due = self.handle(event).map_or(due, |pause| Instant::now() + pause),
                Ok(Err(error)) => {
                    return self.group.lock().unwrap().damage.departures.push(format!(
                        "{}, {}: {error}",
                        self.participant.session(),
                        self.index
                    ));
                }
                Err(_) => due = (due + self.act()).max(Instant::now()),
            }
        }
    }

    /// Returns when to act again.
    fn act(&mut self) -> Duration {
        let mut group = self.group.lock().unwrap();
        match self.state {
            State::Resting
                if self.index != LISTENER
                    && self.participant.request(SPEECH, &FloorRequest::default()).is_ok() =>
            {
                self.state = State::Asking(Instant::now())
            }
            State::Talking(burst, sent) if sent < BURST_PACKETS && self.index != PROBE => {
                let data = [burst.to_be_bytes(), (group.packets + 1).to_be_bytes()].concat().repeat(20);
                if self.participant.send(&Payload::new(SPEECH, PACKET_TIME * sent, data)) {
                    group.packets += 1;
                    let packet = group.packets;
                    group.unheard.insert(packet, MEMBERS as u64 - 1);
                }
                self.state = State::Talking(burst, sent + 1);
                return PACKET_TIME;
            }
            State::Asking(since) if since.elapsed() < LONGEST_WAIT => {}
            State::Talking(..) | State::Asking(_) => {
                group.damage.lost_places +=
                    u64::from(group.queued.get_mut(self.index).and_then(Option::take).is_some());
                self.participant.release(SPEECH);
                self.state = State::Releasing;
            }
            State::Resting | State::Releasing => {}
        }
        PROBE_PAUSE
    }

    /// Returns when to act next, if that has changed.
    fn handle(&mut self, event: Event) -> Option<Duration> {
        let (group, now) = (&mut *self.group.lock().unwrap(), Instant::now());
        let news = match event {
            Event::Floor(_, news) => news,
            Event::Media(media) => {
                let [burst, packet] =
                    [0, 1].map(|word| u32::from_be_bytes(media.payload.as_chunks().0[word]));
                group.damage.overlaps += u64::from(burst < self.latest_burst);
                self.latest_burst = self.latest_burst.max(burst);
                group.note_heard(packet, self.index == LISTENER, now);
                return None;
            }
            _ => return None,
        };
        if self.index == PROBE && matches!(news, Notification::Queued { .. } | Notification::Granted { .. }) {
            group.damage.without_floor =
                group.damage.without_floor.max(now - group.answered.replace(now).unwrap_or(now));
        }
        match (news, self.state) {
            (Notification::Queued { .. }, State::Asking(_)) if self.index == PROBE => {
                self.participant.release(SPEECH);
                self.state = State::Releasing;
            }
            (Notification::Queued { .. }, State::Asking(_)) => {
                _ = group.queued.get_mut(self.index)?.get_or_insert(now)
            }
            (Notification::Granted { .. }, State::Asking(asked)) => {
                group.note_granted(self.index, asked);
                self.state = State::Talking(group.bursts, 0);
                return Some(Duration::ZERO);
            }
            (
                Notification::Denied { .. }
                | Notification::Released
                | Notification::TimedOut
                | Notification::Passed,
                State::Asking(_) | State::Releasing,
            ) => {
                group.damage.lost_places +=
                    u64::from(group.queued.get_mut(self.index).and_then(Option::take).is_some());
                self.state = State::Resting;
                return Some(PROBE_PAUSE);
            }
            (_, State::Releasing) => self.state = State::Resting,
            _ => {}
        }
        None
    }
}

impl Group {
    fn note_heard(&mut self, packet: u32, is_listener: bool, now: Instant) {
        self.damage.deliveries += 1;
        if self.unheard.get_mut(&packet).is_some_and(|left| {
            *left -= 1;
            *left == 0
        }) {
            self.unheard.remove(&packet);
        }
        if is_listener {
            let silence = now - self.heard.replace(now).unwrap_or(now);
            self.damage.silence = self.damage.silence.max(silence);
            self.damage.voice_back =
                (silence > Duration::from_millis(500)).then(SystemTime::now).or(self.damage.voice_back);
        }
    }

    /// Whoever had a place before this member even asked has been passed over.
    fn note_granted(&mut self, member: usize, asked: Instant) {
        self.bursts += 1;
        self.queued.get_mut(member).map(Option::take);
        self.turns.get_mut(member).into_iter().for_each(|turns| *turns += 1);
        self.damage.lost_places +=
            self.queued.iter_mut().filter_map(|place| place.take_if(|since| *since < asked)).count() as u64;
    }
}
