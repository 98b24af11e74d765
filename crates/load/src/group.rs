//! One group. Its presses follow a schedule that does not wait for the server, so a slow answer hides nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use talkburst_client::{Error, v1};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::client::{self, Order};
use crate::scenario::Kind;
use crate::worker::Worker;

pub(crate) struct Group {
    pub(crate) worker: Arc<Worker>,
    pub(crate) name: String,
    pub(crate) kind: Kind,
    /// How many packets have been sent to it, and how many members are talking.
    pub(crate) packets: AtomicU64,
    pub(crate) talkers: AtomicU32,
    present: Vec<AtomicBool>,
}

struct Conductor {
    group: Arc<Group>,
    members: Vec<mpsc::Sender<Order>>,
    random: StdRng,
}

impl Group {
    pub(crate) fn new(worker: Arc<Worker>, name: String, kind: Kind) -> Arc<Self> {
        let present = (0..kind.size).map(|_| AtomicBool::new(false)).collect();
        Arc::new(Self { worker, name, kind, packets: 0.into(), talkers: 0.into(), present })
    }

    pub(crate) fn note_presence(&self, member: u32, is_present: bool) {
        self.present[member as usize].store(is_present, Relaxed);
        self.worker.joined.fetch_add(if is_present { 1 } else { -1 }, Relaxed);
    }

    pub(crate) fn fail(&self, what: &str, error: &Error) {
        self.worker.tally.lock().fail(format!("{what} failed: {error}").replace(&self.name, "GROUP"), 1);
    }

    /// Its members join during `ramp`, and it talks from the end of that until `end`.
    pub(crate) async fn run(self: Arc<Self>, seed: u64, ramp: std::ops::Range<Instant>, end: Instant) {
        let (api, stop) = (self.worker.client(0), &self.worker.stop);
        if stop.run_until_cancelled(tokio::time::sleep_until(ramp.start)).await.is_none() {
            return;
        }
        let t2 = (
            "t2".to_owned(),
            talkburst_api::to_duration(Duration::from_secs(self.kind.talk.0.as_secs() * 2 + 30)),
        );
        if let Err(error) =
            api.create(&self.name, v1::SessionSettings { timers: [t2].into(), ..Default::default() }).await
        {
            return self.fail("making a session", &error);
        }
        let (mut clients, mut members) = (JoinSet::new(), Vec::new());
        for member in 0..self.kind.size {
            let (orders, queue) = mpsc::channel(2);
            let due = ramp.start + (ramp.end - ramp.start) * member / self.kind.size;
            clients.spawn(client::run(self.clone(), member, due, queue));
            members.push(orders);
        }
        let conductor = Conductor { group: self.clone(), members, random: StdRng::seed_from_u64(seed) };
        stop.run_until_cancelled(conductor.run(ramp.end, end)).await;
        clients.join_all().await;
        let request = v1::ReleaseSessionRequest { name: self.name.clone(), session_id: 0 };
        if let Err(error) =
            api.call(request, |api, m| async move { api.sessions().release_session(m).await }).await
        {
            self.fail("ending a session", &error);
        }
    }
}

impl Conductor {
    fn about(&mut self, time: Duration) -> Duration {
        time.mul_f64(self.random.random_range(0.5..1.5))
    }

    /// A member that is in the session, if another is too.
    fn choose(&mut self, except: Option<usize>) -> Option<usize> {
        let (size, first) = (self.members.len(), self.random.random_range(0..self.members.len()));
        let mut present =
            (first..size).chain(0..first).filter(|&member| self.group.present[member].load(Relaxed));
        let (one, other) = (present.next()?, present.next()?);
        Some(if Some(one) == except { other } else { one })
    }

    async fn run(mut self, start: Instant, end: Instant) {
        let kind = self.group.kind;
        let churn = Duration::try_from_secs_f64(60.0 / (kind.churn * f64::from(kind.size)))
            .ok()
            .filter(|&time| time < (end - start) * 1000);
        let mut press = start + (kind.talk.0 + kind.pause.0).min(end - start).mul_f64(self.random.random());
        let mut rejoin = churn.map_or(end, |churn| start + churn.mul_f64(self.random.random()));
        // When the floor is to be idle again, and who has pressed last.
        let (mut idle, mut talker) = (press, None);
        while press.min(rejoin) < end {
            tokio::time::sleep_until(press.min(rejoin)).await;
            if rejoin < press {
                // Two must stay, or the talker would be alone.
                let others =
                    self.group.present.iter().filter(|present| present.load(Relaxed)).take(3).count();
                self.choose(talker)
                    .filter(|_| others == 3)
                    .map(|member| self.members[member].try_send(Order::Rejoin));
                rejoin += self.about(churn.unwrap_or_default());
                continue;
            }
            let (length, is_contender) = (self.about(kind.talk.0), press < idle);
            talker = self.choose(talker);
            talker.map(|member| self.members[member].try_send(Order::Talk(press, length)));
            idle = idle.max(press) + length;
            press = if !is_contender && self.random.random_bool(kind.contention) {
                press + length / 2
            } else {
                idle + self.about(kind.pause.0)
            };
        }
        // The last bursts are heard to their end.
        tokio::time::sleep_until(end.max(idle) + Duration::from_millis(200)).await;
    }
}
