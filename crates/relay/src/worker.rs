//! One forwarding thread. For each packet it takes no lock, allocates nothing and logs nothing.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::Waker;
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
use crate::outbox::Outbox;
use crate::waiting::{WAKER, Waiter};

/// How soon frames that a busy device has not taken are tried again.
const STALL_RETRY: Duration = Duration::from_millis(1);
/// A floor message waits behind what has gathered. So after more copies than this, nothing gathers for a while.
const MAX_GATHERED: (u64, Duration) = (320, Duration::from_millis(500));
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
    wakers: Arc<[Waker]>,
}

impl Handle {
    pub(crate) async fn send(&self, input: Input) {
        if self.inputs.send(input).await.is_ok() {
            self.wake();
        }
    }

    pub(crate) fn wake(&self) {
        // It fails only once the worker has ended.
        self.wakers.iter().for_each(|waker| drop(waker.wake()));
    }
}

pub(crate) struct Worker {
    waiter: Waiter,
    gather: Duration,
    /// When media was last read, and whether that came so thick that the next is left to gather.
    media: (Time, bool),
    /// When too much last gathered.
    crowded: Option<Time>,
    /// Closing them would take back a wake-up that has not been seen yet.
    _wakers: Arc<[Waker]>,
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
    outbox: Outbox,
    links: FxHashMap<LinkId, Link>,
    counters: Arc<Counters>,
}

impl Worker {
    pub(crate) fn bind(options: &Options, ports: Range<u32>) -> anyhow::Result<(Self, Handle)> {
        let waiter = Waiter::new(ports.len(), options.gather_ms > 0)?;
        let sockets = Sockets::bind(options.media_ip, ports.clone(), options.io, &waiter)?;
        let (sender, inputs) = mpsc::channel(INPUT_QUEUE);
        let handle = Handle { inputs: sender, wakers: waiter.wakers()?.into() };
        let mut switch = Switch::new(options.media_ip, ports.clone(), options.media_ports.0.clone());
        options.worker_rate.into_iter().for_each(|rate| switch.limit_rate(rate.get()));
        let audio = options.leg_packets.get();
        switch.limit_legs(LegRates {
            control: options.leg_messages.get(),
            audio,
            video: audio.saturating_mul(20),
        });
        let worker = Self {
            waiter,
            gather: Duration::from_millis(options.gather_ms.into()),
            media: Default::default(),
            crowded: None,
            _wakers: handle.wakers.clone(),
            inputs,
            taken: Vec::with_capacity(INPUT_QUEUE),
            ready: Vec::with_capacity(2 * ports.len()),
            slots: vec![Slot::EMPTY; RECEIVE_BATCH].into(),
            switch,
            outside: Outside {
                sockets,
                links: FxHashMap::default(),
                counters: Arc::default(),
                outbox: Outbox::new(),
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
        let is_busy = !self.ready.is_empty() || !self.outside.outbox.is_empty();
        let gathers = self.media.1
            && !is_busy
            && self.crowded.is_none_or(|crowded| now.since(crowded) > MAX_GATHERED.1);
        let waits = [
            self.switch.deadline().map(|deadline| deadline.since(*now)),
            is_busy.then_some(Duration::ZERO),
            gathers.then_some(self.gather),
            self.outside.sockets.is_stalled().then_some(STALL_RETRY),
        ];
        let (mut woken, carried) = (false, self.ready.len());
        for token in self.waiter.wait(waits.into_iter().flatten().min(), gathers)? {
            let socket = Socket(token.0 as u16);
            if token == WAKER {
                woken = true;
            } else if !self.ready[..carried].contains(&socket) {
                self.ready.push(socket);
            }
        }
        *now = Time::now();
        let has_media = self.ready.iter().any(|socket| socket.0 % 2 == 0);
        if has_media {
            self.media = (*now, gathers || now.since(self.media.0) < self.gather / 4);
        } else if now.since(self.media.0) >= self.gather {
            self.media.1 = false;
        }

        // Inputs are taken before the sockets are read and applied after, so that a Release, which went to the
        // owner and back, cannot overtake media that arrived before it.
        if woken {
            self.taken.extend(std::iter::from_fn(|| self.inputs.try_recv().ok()).take(INPUT_QUEUE));
        }
        let Self { ready, slots, switch, outside, .. } = self;
        let before = (outside.counters.received.load(Relaxed), outside.outbox.pushed);
        ready.retain(|&socket| (0..BATCHES_PER_TURN).all(|_| forward(socket, slots, switch, outside, *now)));
        let (received, pushed) =
            (outside.counters.received.load(Relaxed) - before.0, outside.outbox.pushed - before.1);
        // Gathering one packet saves nothing.
        self.media.1 &= !(gathers && has_media && received < 2 && !woken);
        if gathers && pushed > MAX_GATHERED.0 {
            self.crowded = Some(*now);
        }
        // A backlog of packets that go nowhere is a stranger's flood, which shedding calls would not relieve.
        let is_behind = !ready.is_empty() && pushed >= received;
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
        if outside.flush() || is_behind {
            switch.note_overrun();
        }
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

impl Outside {
    /// Sends what is due, and returns whether the worker or the kernel could not keep up.
    fn flush(&mut self) -> bool {
        self.outbox.flush(&mut self.sockets);
        let Outcome { sent, by_xdp, failed, full } = std::mem::take(&mut self.sockets.outcome);
        self.counters.sent.fetch_add(sent, Relaxed);
        self.counters.by_xdp.fetch_add(by_xdp, Relaxed);
        if failed > 0 {
            self.counters.discard(Dropped::SendFailed, failed);
        }
        std::mem::take(&mut self.outbox.overflowed) | full
    }
}

impl Wire for Outside {
    fn send(&mut self, socket: Socket, datagram: &[u8], to: impl Iterator<Item = SocketAddr>) {
        self.send_each(socket, to.map(|to| (to, datagram)));
    }

    fn send_each<'a>(&mut self, socket: Socket, datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>) {
        self.outbox.push(socket, datagrams, &mut self.sockets);
    }

    fn serve(&mut self, session: SessionId) {
        self.outbox.serve(session);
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
