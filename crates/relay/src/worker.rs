//! One forwarding thread. For each packet it takes no lock, allocates nothing and logs nothing.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::{Events, Poll, Token, Waker};
use rustc_hash::FxHashMap;
use talkburst_api::internal as pb;
use talkburst_machines::relay::{
    Batch, Counter, LegRates, LinkId, MAX_DATAGRAM, Notice, Report, Socket, Switch, Wire,
};
use talkburst_machines::{SessionId, Time};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::Options;
use crate::io::{Outcome, Slot, Sockets};
use crate::metrics::{Counters, Dropped};

const WAKER: Token = Token(usize::MAX);
/// How many inputs may wait for a worker. Beyond that the owner's stream is not read.
const INPUT_QUEUE: usize = 1024;
/// The most datagrams in one `recvmmsg`.
const RECEIVE_BATCH: usize = 16;
/// How many batches one socket may have before the others get their turn.
const BATCHES_PER_TURN: usize = 16;

pub(crate) enum Input {
    LinkUp(LinkId, Link),
    Batch(LinkId, Batch),
    LinkDown(LinkId),
}

/// The way back to an owner.
#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) notices: mpsc::Sender<pb::Notice>,
    /// Cancelling it ends the owner's stream.
    pub(crate) broken: CancellationToken,
}

/// How other threads reach a worker.
#[derive(Clone)]
pub(crate) struct Handle {
    inputs: mpsc::Sender<Input>,
    waker: Arc<Waker>,
}

impl Handle {
    pub(crate) async fn send(&self, input: Input) {
        if self.inputs.send(input).await.is_ok() {
            self.wake();
        }
    }

    pub(crate) fn wake(&self) {
        // It fails only once the worker has ended.
        let _ = self.waker.wake();
    }
}

pub(crate) struct Worker {
    poll: Poll,
    /// Closing it would take back a wake-up that has not been seen yet.
    _waker: Arc<Waker>,
    events: Events,
    inputs: mpsc::Receiver<Input>,
    taken: Vec<Input>,
    /// Sockets that may hold datagrams. Readiness is edge-triggered, so one stays here until it is drained.
    ready: Vec<Socket>,
    slots: Box<[Slot]>,
    switch: Switch,
    outside: Outside,
}

struct Outside {
    sockets: Sockets,
    links: FxHashMap<LinkId, Link>,
    counters: Arc<Counters>,
    /// A send buffer was full in this turn.
    overrun: bool,
}

impl Worker {
    pub(crate) fn bind(options: &Options, ports: Range<u32>) -> anyhow::Result<(Self, Handle)> {
        let poll = Poll::new()?;
        let sockets = Sockets::bind(options.media_ip, ports.clone(), options.io, poll.registry())?;
        let (sender, inputs) = mpsc::channel(INPUT_QUEUE);
        let handle = Handle { inputs: sender, waker: Arc::new(Waker::new(poll.registry(), WAKER)?) };
        let mut switch = Switch::new(options.media_ip, ports.clone(), options.media_ports.0.clone());
        options.worker_rate.into_iter().for_each(|rate| switch.limit_rate(rate.get()));
        let audio = options.leg_packets.get();
        switch.limit_legs(LegRates {
            control: options.leg_messages.get(),
            audio,
            video: audio.saturating_mul(20),
        });
        let worker = Self {
            poll,
            _waker: handle.waker.clone(),
            events: Events::with_capacity(ports.len() + 1),
            inputs,
            taken: Vec::with_capacity(INPUT_QUEUE),
            ready: Vec::with_capacity(2 * ports.len()),
            slots: vec![Slot::EMPTY; RECEIVE_BATCH].into(),
            switch,
            outside: Outside {
                sockets,
                links: FxHashMap::default(),
                counters: Arc::default(),
                overrun: false,
            },
        };
        Ok((worker, handle))
    }

    pub(crate) fn counters(&self) -> Arc<Counters> {
        self.outside.counters.clone()
    }

    /// Forwards until woken with `stop` cancelled.
    pub(crate) fn run(mut self, stop: &CancellationToken) -> io::Result<()> {
        let mut now = Time::now();
        // The token is behind a lock, so only a wake-up consults it.
        while !(self.turn(&mut now)? && stop.is_cancelled()) {}
        Ok(())
    }

    /// Waits for work and does it. Returns whether it was woken by a [`Handle`].
    fn turn(&mut self, now: &mut Time) -> io::Result<bool> {
        let timeout = match self.ready.is_empty() {
            true => self.switch.deadline().map(|deadline| deadline.since(*now)),
            false => Some(Duration::ZERO),
        };
        match self.poll.poll(&mut self.events, timeout) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(false),
            result => result?,
        }
        *now = Time::now();
        let (mut woken, carried) = (false, self.ready.len());
        for event in &self.events {
            let socket = Socket(event.token().0 as u16);
            if event.token() == WAKER {
                woken = true;
            } else if !self.ready[..carried].contains(&socket) {
                self.ready.push(socket);
            }
        }

        // Inputs are taken before the sockets are read and applied after, so that a Release, which went to the
        // owner and back, cannot overtake media that arrived before it.
        if woken {
            self.taken.extend(std::iter::from_fn(|| self.inputs.try_recv().ok()).take(INPUT_QUEUE));
        }
        let Self { ready, slots, switch, outside, .. } = self;
        let traffic =
            |counters: &Counters| [&counters.received, &counters.sent].map(|count| count.load(Relaxed));
        let before = traffic(&outside.counters);
        ready.retain(|&socket| (0..BATCHES_PER_TURN).all(|_| forward(socket, slots, switch, outside, *now)));
        // A backlog of packets that go nowhere is a stranger's flood, which shedding calls would not relieve.
        let [received, sent] = traffic(&outside.counters);
        if std::mem::take(&mut outside.overrun)
            || (!ready.is_empty() && sent - before[1] >= received - before[0])
        {
            switch.note_overrun();
        }
        for input in self.taken.drain(..) {
            match input {
                Input::LinkUp(id, link) => drop(outside.links.insert(id, link)),
                Input::Batch(id, batch) => switch.handle_batch(id, batch, *now, outside),
                Input::LinkDown(id) => {
                    outside.links.remove(&id);
                    switch.handle_link_down(id, *now);
                }
            }
        }
        switch.handle_timeout(*now, outside);
        outside.counters.sessions.store(switch.sessions() as u64, Relaxed);
        outside.counters.legs.store(switch.legs() as u64, Relaxed);
        Ok(woken)
    }
}

/// Forwards one batch of datagrams. Returns whether more may wait.
fn forward(
    socket: Socket,
    slots: &mut [Slot],
    switch: &mut Switch,
    outside: &mut Outside,
    now: Time,
) -> bool {
    let count = outside.sockets.receive(socket, slots);
    outside.counters.received.fetch_add(count as u64, Relaxed);
    for slot in &mut slots[..count] {
        if slot.length > MAX_DATAGRAM {
            outside.counters.discard(Dropped::TooLarge, 1);
        } else {
            switch.handle_datagram(socket, slot.from, &mut slot.buffer[..slot.length], now, outside);
        }
    }
    count == slots.len()
}

impl Wire for Outside {
    fn send(&mut self, socket: Socket, datagram: &[u8], to: impl Iterator<Item = SocketAddr>) {
        self.send_each(socket, to.map(|to| (to, datagram)));
    }

    fn send_each<'a>(&mut self, socket: Socket, datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>) {
        let Outcome { sent, failed, full } = self.sockets.send(socket, datagrams);
        self.overrun |= full;
        self.counters.sent.fetch_add(sent, Relaxed);
        if failed > 0 {
            self.counters.discard(Dropped::SendFailed, failed);
        }
    }

    fn notify(&mut self, link: LinkId, session: SessionId, notice: Notice) {
        let Some(link) = self.links.get(&link) else { return };
        // Clients repeat their messages, so the last quarter of the queue is kept for what nobody repeats.
        let crowded = link.notices.capacity() < link.notices.max_capacity() / 4;
        if crowded && matches!(notice, Notice::Report(Report::Control { .. })) {
            return self.counters.discard(Dropped::OwnerBehind, 1);
        }
        // An owner that has missed an edge must attach again, which rebuilds its sessions.
        let notice = pb::Notice { session: session.0, kind: Some(notice.into()), ..Default::default() };
        if link.notices.try_send(notice).is_err() {
            link.broken.cancel();
        }
    }

    fn count(&mut self, counter: Counter) {
        self.counters.discard(Dropped::Switch(counter), 1);
    }
}

#[cfg(test)]
mod tests;
