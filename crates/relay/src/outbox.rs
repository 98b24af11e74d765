//! What a worker has yet to send. Small fan-outs go first, so that a large group holds nobody else up.

use std::net::SocketAddr;
use std::ops::Range;

use talkburst_machines::SessionId;
use talkburst_machines::relay::Socket;

/// How many copies of what one datagram or batch causes go at once. Any more wait their turn.
const PROMPT_COPIES: usize = 128;
/// How many of those that wait are sent before the worker looks at its sockets again.
const SLICE: usize = 64;
/// The most copies and octets in the queue that goes at once, and in the one that waits. A full one is sent whole.
const ROOM: [(usize, usize); 2] = [(1024, 256 << 10), (1 << 16, 4 << 20)];
const MAX_WAITING_SESSIONS: usize = 256;

/// One copy of a datagram.
pub(crate) struct Parcel {
    pub(crate) socket: Socket,
    pub(crate) to: SocketAddr,
    /// Its place in the queue's octets. The copies of one datagram share that.
    pub(crate) octets: Range<u32>,
}

impl Parcel {
    pub(crate) fn datagram<'a>(&self, octets: &'a [u8]) -> &'a [u8] {
        &octets[self.octets.start as usize..self.octets.end as usize]
    }
}

/// Where copies go.
pub(crate) trait Sink {
    fn send(&mut self, copies: &[Parcel], octets: &[u8]);
}

struct Queue {
    copies: Vec<Parcel>,
    octets: Vec<u8>,
    /// How many of them have been sent.
    done: usize,
}

impl Queue {
    fn new((copies, octets): (usize, usize)) -> Self {
        Self { copies: Vec::with_capacity(copies), octets: Vec::with_capacity(octets), done: 0 }
    }

    fn has_room(&self, datagram: &[u8]) -> bool {
        self.copies.len() < self.copies.capacity()
            && self.octets.len() + datagram.len() <= self.octets.capacity()
    }

    /// With `is_same`, it is the datagram that was pushed last.
    fn push(&mut self, socket: Socket, to: SocketAddr, datagram: &[u8], is_same: bool) {
        if !is_same || self.octets.is_empty() {
            self.octets.extend_from_slice(datagram);
        }
        let end = self.octets.len() as u32;
        self.copies.push(Parcel { socket, to, octets: end - datagram.len() as u32..end });
    }

    fn send(&mut self, most: usize, sink: &mut impl Sink) {
        let end = self.copies.len().min(self.done.saturating_add(most));
        if end > self.done {
            sink.send(&self.copies[self.done..end], &self.octets);
        }
        self.done = end;
        if end == self.copies.len() {
            self.copies.clear();
            self.octets.clear();
            self.done = 0;
        }
    }
}

/// Each session's datagrams leave in the order that they came.
pub(crate) struct Outbox {
    prompt: Queue,
    waiting: Queue,
    /// The sessions that have copies waiting, each with how far the queue goes for it.
    behind: Vec<(SessionId, usize)>,
    session: SessionId,
    /// How many more copies may go at once.
    allowance: usize,
    /// So much was waiting that the worker is not keeping up.
    pub(crate) overflowed: bool,
    /// How many copies it has been given.
    pub(crate) pushed: u64,
}

impl Outbox {
    pub(crate) fn new() -> Self {
        let [prompt, waiting] = ROOM.map(Queue::new);
        Self {
            prompt,
            waiting,
            behind: Vec::with_capacity(MAX_WAITING_SESSIONS),
            session: SessionId(0),
            allowance: PROMPT_COPIES,
            overflowed: false,
            pushed: 0,
        }
    }

    pub(crate) fn serve(&mut self, session: SessionId) {
        let is_behind = self.behind.iter().any(|behind| behind.0 == session);
        (self.session, self.allowance) = (session, if is_behind { 0 } else { PROMPT_COPIES });
    }

    pub(crate) fn push<'a>(
        &mut self,
        socket: Socket,
        mut datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>,
        sink: &mut impl Sink,
    ) {
        let mut last: &[u8] = &[];
        while self.allowance > 0
            && let Some((to, datagram)) = datagrams.next()
        {
            if !self.prompt.has_room(datagram) {
                self.prompt.send(usize::MAX, sink);
            }
            self.prompt.push(socket, to, datagram, std::ptr::eq(last, datagram));
            last = datagram;
            (self.allowance, self.pushed) = (self.allowance - 1, self.pushed + 1);
        }
        if self.allowance > 0 {
            return;
        }
        let mut last = None;
        for (to, datagram) in datagrams {
            if !self.waiting.has_room(datagram) || self.behind.len() == MAX_WAITING_SESSIONS {
                self.overflowed |= self.waiting.done < self.waiting.copies.len() / 2;
                self.send(usize::MAX, sink);
            }
            self.waiting.push(
                socket,
                to,
                datagram,
                last.replace(datagram).is_some_and(|last| std::ptr::eq(last, datagram)),
            );
            self.pushed += 1;
        }
        if last.is_some() {
            self.behind.retain(|behind| behind.0 != self.session);
            self.behind.push((self.session, self.waiting.copies.len()));
        }
    }

    fn send(&mut self, most_waiting: usize, sink: &mut impl Sink) {
        self.prompt.send(usize::MAX, sink);
        self.waiting.send(most_waiting, sink);
        self.behind.retain(|behind| behind.1 > self.waiting.done && !self.waiting.copies.is_empty());
    }

    /// Sends what goes at once, and a slice of what waits.
    pub(crate) fn flush(&mut self, sink: &mut impl Sink) {
        self.send(SLICE, sink);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.copies.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each copy's session, which is its port, and its content.
    impl Sink for Vec<(u16, Vec<u8>)> {
        fn send(&mut self, copies: &[Parcel], octets: &[u8]) {
            self.extend(copies.iter().map(|copy| (copy.to.port(), copy.datagram(octets).to_vec())));
        }
    }

    fn fan_out(
        outbox: &mut Outbox,
        session: u16,
        datagram: &[u8],
        count: usize,
        sent: &mut Vec<(u16, Vec<u8>)>,
    ) {
        outbox.serve(SessionId(session.into()));
        outbox.push(
            Socket(0),
            std::iter::repeat_n((([127, 0, 0, 1], session).into(), datagram), count),
            sent,
        );
    }

    #[test]
    fn a_small_group_passes_a_large_one() {
        let (mut outbox, mut sent) = (Outbox::new(), Vec::new());
        fan_out(&mut outbox, 1, b"voice", 5000, &mut sent);
        outbox.flush(&mut sent);
        fan_out(&mut outbox, 2, b"granted", 1, &mut sent);
        outbox.flush(&mut sent);
        assert_eq!(sent.iter().position(|copy| copy.0 == 2), Some(PROMPT_COPIES + SLICE));
    }

    #[test]
    fn each_session_keeps_its_order_and_its_content_even_when_the_queues_fill_up() {
        let (mut outbox, mut sent, mut expected) = (Outbox::new(), Vec::new(), Vec::new());
        let mut random = fastrand::Rng::with_seed(7);
        for number in 0..3000u32 {
            let (session, datagram) = (random.u16(..300), number.to_be_bytes().repeat(random.usize(1..20)));
            let count = [0, 1, 20, 128, 129, 900][random.usize(..6)];
            fan_out(&mut outbox, session, &datagram, count, &mut sent);
            expected.extend(std::iter::repeat_n((session, datagram), count));
            (0..random.u8(..3)).for_each(|_| outbox.flush(&mut sent));
        }
        assert!(outbox.overflowed);
        outbox.send(usize::MAX, &mut sent);
        [&mut sent, &mut expected].into_iter().for_each(|copies| copies.sort_by_key(|copy| copy.0));
        assert!(sent == expected);
    }
}
