//! How a worker sleeps. Waking costs as much as sending several packets, so a busy one lets media gather for a moment.
//! Floor messages and batches always wake it.

use std::io;
use std::time::Duration;

use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token, Waker};

pub(crate) const WAKER: Token = Token(usize::MAX);

pub(crate) struct Waiter {
    /// It lists the sockets in the order in which their datagrams came, so Taken stays ahead of the media.
    all: Poll,
    /// Only to sleep on. It is absent without gathering, which needs a socket to be in two polls.
    urgent: Option<Poll>,
    events: Events,
}

impl Waiter {
    pub(crate) fn new(sockets: usize, gathers: bool) -> io::Result<Self> {
        let urgent = (gathers && cfg!(unix)).then(Poll::new).transpose()?;
        Ok(Self { all: Poll::new()?, urgent, events: Events::with_capacity(sockets + 1) })
    }

    /// They are to be woken in this order.
    pub(crate) fn wakers(&self) -> io::Result<Vec<Waker>> {
        [&self.all].into_iter().chain(&self.urgent).map(|poll| Waker::new(poll.registry(), WAKER)).collect()
    }

    /// Odd sockets take floor messages.
    pub(crate) fn register(&self, socket: &mut UdpSocket, index: usize) -> io::Result<()> {
        #[cfg(unix)]
        if let Some(urgent) = self.urgent.as_ref().filter(|_| index % 2 == 1) {
            let descriptor = std::os::fd::AsRawFd::as_raw_fd(socket);
            urgent.registry().register(
                &mut mio::unix::SourceFd(&descriptor),
                Token(index),
                Interest::READABLE,
            )?;
        }
        self.all.registry().register(socket, Token(index), Interest::READABLE)
    }

    /// Waits up to `timeout`, and returns what is ready. While it `gathers`, media does not end the wait.
    pub(crate) fn wait(
        &mut self,
        mut timeout: Option<Duration>,
        gathers: bool,
    ) -> io::Result<impl Iterator<Item = Token>> {
        let mut poll = |poll: &mut Poll, timeout| match poll.poll(&mut self.events, timeout) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
            polled => polled,
        };
        if let Some(urgent) = self.urgent.as_mut().filter(|_| gathers) {
            poll(urgent, timeout.replace(Duration::ZERO))?;
        }
        poll(&mut self.all, timeout)?;
        Ok(self.events.iter().map(mio::event::Event::token))
    }
}
