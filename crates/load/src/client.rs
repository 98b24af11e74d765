//! One simulated user: a real client of the library, which talks when its group says so and checks all that it hears.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use talkburst_client::{
    Error, Event, FloorRequest, JoinOptions, Notification, Participant, Payload, StreamId,
};
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::group::Group;
use crate::tally::{Count, Tally, Time};

const PACKET_TIME: Duration = Duration::from_millis(20);
/// A GSM frame, which makes the same 45 octets of RTP as AMR at 12.2 kbit/s.
const PAYLOAD_SIZE: usize = 33;
/// How long a client that is about to leave waits for the packets that are under way.
const LINGER: Duration = Duration::from_secs(1);

pub(crate) enum Order {
    /// When that was due, and for how long.
    Talk(Instant, Duration),
    Rejoin,
}

/// What a packet holds.
struct Stamp {
    /// Counts the group's packets, from 1.
    number: u64,
    /// Counts those of its burst, from 0.
    index: u64,
    /// Microseconds from the worker's start.
    due: u64,
}

enum Turn {
    Asking { due: Instant, packets: u64, is_queued: bool },
    Talking { granted: Instant, packets: u64, sent: u64 },
}

/// A client's account of its group's packets during one stay.
struct Ledger {
    /// The numbers that it must hear. The last is known once it is to leave.
    first: u64,
    last: u64,
    next: u64,
    /// The number that began the latest burst that it has heard.
    burst: u64,
}

impl Ledger {
    fn note(&mut self, stamp: &Stamp, is_own: bool, tally: &mut Tally) {
        if !(self.first..=self.last).contains(&stamp.number) {
            return;
        }
        tally.add(Count::Heard, (!is_own).into());
        match stamp.number.checked_sub(self.next) {
            Some(gap) => tally.add(Count::Missed, gap),
            None => tally.add(Count::Reordered, 1),
        }
        self.next = self.next.max(stamp.number + 1);
        let start = stamp.number.saturating_sub(stamp.index);
        if start > self.burst && start >= self.first && !is_own {
            tally.add(Count::Starts, 1);
            tally.add(Count::Clipped, (stamp.index > 0).into());
        }
        self.burst = self.burst.max(start);
    }
}

struct Stay<'a> {
    group: &'a Group,
    participant: Participant,
    ledger: Ledger,
    turn: Option<Turn>,
    /// When its join was due, if that was during a burst and it has heard nothing yet.
    entered: Option<Instant>,
}

/// Joins when that is `due`, and goes on until there are no more orders.
pub(crate) async fn run(group: Arc<Group>, member: u32, mut due: Instant, mut orders: mpsc::Receiver<Order>) {
    let worker = &group.worker;
    let mut options = JoinOptions::new(format!("sip:{member}.{}@load.invalid", group.name));
    (options.codecs, options.srtp, options.via_participating) =
        ("GSM/8000".parse().into_iter().collect(), group.kind.srtp, group.kind.via_participating);
    while worker.stop.run_until_cancelled(tokio::time::sleep_until(due)).await.is_some() {
        let is_late = group.talkers.load(Relaxed) > 0;
        let participant = match worker.client(member).join(&group.name, options.clone()).await {
            Ok(participant) => participant,
            Err(error) => return group.fail("a join", &error),
        };
        worker.tally.lock().record(Time::Join, due.elapsed());
        let first = group.packets.load(Relaxed) + 1;
        let ledger = Ledger { first, last: u64::MAX, next: first, burst: 0 };
        let mut stay =
            Stay { group: &group, participant, ledger, turn: None, entered: is_late.then_some(due) };
        group.note_presence(member, true);
        let again = stay.take_part(&mut orders).await.unwrap_or_else(|error| {
            group.fail("a stay", &error);
            None
        });
        group.note_presence(member, false);
        stay.leave().await.unwrap_or_else(|error| group.fail("a departure", &error));
        if again.is_none() {
            return;
        }
        due = Instant::now();
    }
}

impl Stay<'_> {
    /// Returns something if it is to join again.
    async fn take_part(&mut self, orders: &mut mpsc::Receiver<Order>) -> Result<Option<()>, Error> {
        loop {
            let due = match self.turn {
                Some(Turn::Talking { granted, sent, .. }) => Some(granted + PACKET_TIME * sent as u32),
                _ => None,
            };
            tokio::select! {
                biased;
                () = async { tokio::time::sleep_until(due.unwrap_or_else(Instant::now)).await }, if due.is_some() => self.send(due.unwrap_or_else(Instant::now)),
                event = self.participant.next_event() => self.handle(event?),
                // A talker finishes its burst first.
                order = orders.recv(), if due.is_none() => match order {
                    Some(Order::Talk(due, length)) => self.press(due, length),
                    Some(Order::Rejoin) if self.turn.is_some() => {}
                    order => return Ok(order.map(drop)),
                },
            }
        }
    }

    fn press(&mut self, due: Instant, length: Duration) {
        if self.turn.is_none() && self.participant.request(StreamId::SPEECH, &FloorRequest::default()).is_ok()
        {
            self.group.worker.tally.lock().record(Time::Lag, due.elapsed());
            self.turn = Some(Turn::Asking {
                due,
                packets: length.div_duration_f64(PACKET_TIME) as u64,
                is_queued: false,
            });
        }
    }

    fn send(&mut self, due: Instant) {
        let Some(Turn::Talking { packets, sent, .. }) = &mut self.turn else { return };
        let (group, index) = (self.group, std::mem::replace(sent, *sent + 1));
        if index >= *packets || group.worker.stop.is_cancelled() {
            return self.release();
        }
        let stamp = Stamp {
            number: group.packets.load(Relaxed) + 1,
            index,
            due: (due - group.worker.began).as_micros() as u64,
        };
        let mut data = [stamp.number, stamp.index, stamp.due].map(u64::to_be_bytes).concat();
        data.resize(PAYLOAD_SIZE, 0);
        // Counted first, so that a client that joins meanwhile is not owed it.
        group.packets.store(stamp.number, Relaxed);
        self.participant.send(&Payload::new(StreamId::SPEECH, PACKET_TIME * index as u32, data));
        let tally = &mut *group.worker.tally.lock();
        tally.add(Count::Sent, 1);
        tally.record(Time::Lag, due.elapsed());
        self.ledger.note(&stamp, true, tally);
    }

    fn release(&mut self) {
        if let Some(Turn::Talking { .. }) = self.turn.take() {
            self.group.talkers.fetch_sub(1, Relaxed);
        }
        self.participant.release(StreamId::SPEECH);
    }

    fn handle(&mut self, event: Event) {
        let worker = &self.group.worker;
        match (event, &mut self.turn) {
            (Event::Media(media), _) => {
                let &[number, index, due, ..] = media.payload.as_chunks().0 else { return };
                let [number, index, due] = [number, index, due].map(u64::from_be_bytes);
                let (elapsed, tally) = (worker.began.elapsed(), &mut *worker.tally.lock());
                tally.record(Time::Delay, elapsed.saturating_sub(Duration::from_micros(due)));
                // Only if the burst that it came into is still going on.
                if let Some(entered) = self.entered.take().filter(|entered| {
                    Duration::from_micros(due).saturating_sub(PACKET_TIME * index as u32)
                        <= *entered - worker.began
                }) {
                    tally.record(Time::LateEntry, entered.elapsed());
                }
                self.ledger.note(&Stamp { number, index, due }, false, tally);
            }
            (Event::Floor(_, Notification::Queued { .. }), Some(Turn::Asking { is_queued, .. })) => {
                *is_queued = true
            }
            (
                Event::Floor(_, Notification::Granted { .. }),
                &mut Some(Turn::Asking { due, packets, is_queued }),
            ) => {
                let mut tally = worker.tally.lock();
                tally.record(if is_queued { Time::Queued } else { Time::Access }, due.elapsed());
                tally.add(Count::Bursts, 1);
                self.group.talkers.fetch_add(1, Relaxed);
                self.turn = Some(Turn::Talking { granted: Instant::now(), packets, sent: 0 });
            }
            (Event::Floor(_, news), Some(_)) => {
                let error = match news {
                    Notification::Denied { reason, phrase } => Error::Denied { reason, phrase },
                    Notification::Revoked { reason, .. } => Error::Revoked { reason, sent: Duration::ZERO },
                    Notification::TimedOut | Notification::Passed => Error::NoAnswer,
                    _ => return,
                };
                self.group.fail("a burst", &error);
                self.release();
            }
            _ => {}
        }
    }

    async fn leave(mut self) -> Result<(), Error> {
        self.release();
        let (last, until) = (self.group.packets.load(Relaxed), Instant::now() + LINGER);
        self.ledger.last = last;
        while self.ledger.next <= last
            && let Ok(Ok(event)) = tokio::time::timeout_at(until, self.participant.next_event()).await
        {
            self.handle(event);
        }
        self.group.worker.tally.lock().add(Count::Missed, (last + 1).saturating_sub(self.ledger.next));
        self.participant.leave().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ledger_tells_loss_from_reordering_and_a_clipped_start_from_a_late_entry() {
        let (mut ledger, mut tally) = (Ledger { first: 3, last: 20, next: 3, burst: 0 }, Tally::default());
        // It enters the first burst late. The second lacks its first packet, and the third has two swapped.
        for (number, index) in [(2, 1), (3, 2), (4, 3), (6, 1), (7, 0), (9, 2), (8, 1), (21, 14)] {
            ledger.note(&Stamp { number, index, due: 0 }, false, &mut tally);
        }
        let counts = [Count::Heard, Count::Starts, Count::Clipped].map(|count| tally.count(count));
        assert_eq!((counts, tally.lost()), ([6, 2, 1], 1));
    }
}
