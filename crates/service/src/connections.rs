//! The connections to a public server. When there are too many, whoever has the most loses one, so that a flood of
//! them harms only its sender.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use axum::http::Extensions;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tonic::Status;
use tonic::transport::server::{Connected, TcpConnectInfo, TlsConnectInfo};

/// The least room for connections that have made no call yet. Otherwise they have a quarter of the callers' room.
const MIN_STRANGERS: usize = 64;

/// Lets the process have as many open files as it may, and returns how many that is.
pub fn allow_many_files() -> usize {
    #[cfg(unix)]
    {
        use nix::sys::resource::{Resource, getrlimit, setrlimit};
        if let Ok((present, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let files = setrlimit(Resource::RLIMIT_NOFILE, most, most).map_or(present, |()| most);
            return files.try_into().unwrap_or(usize::MAX);
        }
    }
    usize::MAX
}

/// The local and the remote address.
type Ends = (Option<SocketAddr>, Option<SocketAddr>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Holder {
    Network(Option<IpAddr>),
    User(Arc<str>),
}

impl Holder {
    /// One host may use any address of its IPv6 subnet (RFC 8981).
    fn network((_, remote): Ends) -> Self {
        Self::Network(remote.map(|remote| match remote.ip().to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        }))
    }
}

/// Connections by their holders. Each has a number, and the older ones the lower.
#[derive(Default)]
struct Pool {
    held: BTreeMap<(Holder, u64), Ends>,
    counts: HashMap<Holder, usize>,
    /// Each holder's count, and how old its oldest is, so that the last is the first to lose one.
    ranks: BTreeSet<(usize, u64, Holder)>,
}

impl Pool {
    fn count(&self, holder: &Holder) -> usize {
        self.counts.get(holder).copied().unwrap_or(0)
    }

    /// Oldest first.
    fn of(&self, holder: &Holder) -> impl DoubleEndedIterator<Item = (u64, Ends)> + use<'_> {
        self.held.range((holder.clone(), 0)..(holder.clone(), u64::MAX)).map(|(key, ends)| (key.1, *ends))
    }

    fn rank(&self, holder: &Holder) -> Option<(usize, u64, Holder)> {
        self.of(holder).next().map(|(number, _)| (self.count(holder), !number, holder.clone()))
    }

    /// Adds a connection, or without `ends` removes it.
    fn set(&mut self, (holder, number): &(Holder, u64), ends: Option<Ends>) {
        self.rank(holder).map(|rank| self.ranks.remove(&rank));
        let (key, others) = ((holder.clone(), *number), self.held.len() - self.count(holder));
        match ends {
            Some(ends) => self.held.insert(key, ends),
            None => self.held.remove(&key),
        };
        match self.held.len() - others {
            0 => self.counts.remove(holder),
            count => self.counts.insert(holder.clone(), count),
        };
        self.ranks.extend(self.rank(holder));
    }

    /// The connections of whoever has the most, if that is more than `few`.
    fn greediest(&self, few: usize) -> impl DoubleEndedIterator<Item = Ends> {
        let rank = self.ranks.last().filter(|rank| rank.0 > few);
        rank.into_iter().flat_map(|rank| self.of(&rank.2)).map(|(_, ends)| ends)
    }
}

#[derive(Default)]
struct Closer {
    is_closed: AtomicBool,
    waker: AtomicWaker,
}

struct Entry {
    key: (Holder, u64),
    has_called: bool,
    closer: Arc<Closer>,
}

#[derive(Default)]
struct Ledger {
    entries: HashMap<Ends, Entry>,
    strangers: Pool,
    callers: Pool,
    last: u64,
}

impl Ledger {
    fn close(&mut self, ends: Ends) {
        let Some(Entry { key, has_called, closer }) = self.entries.remove(&ends) else { return };
        if has_called { &mut self.callers } else { &mut self.strangers }.set(&key, None);
        closer.is_closed.store(true, Ordering::Release);
        closer.waker.wake();
    }
}

/// Callers and strangers have a room each, so that neither can crowd out the other.
#[derive(Clone)]
pub struct Connections {
    most: usize,
    /// What to raise for more.
    limited_by: &'static str,
    ledger: Arc<Mutex<Ledger>>,
}

impl Connections {
    /// With room for `most` connections of callers, or for as many as take half of the process's open files.
    pub fn new(most: NonZeroUsize) -> Self {
        let (most, half) = (most.get(), allow_many_files() / 2);
        let limited_by = if most > half { "half of ulimit -Hn" } else { "--max-connections" };
        Self { most: most.min(half), limited_by, ledger: Arc::default() }
    }

    fn enter(&self, ends: Ends) -> Seat {
        let (ledger, closer) = (&mut *self.ledger.lock(), Arc::<Closer>::default());
        // After a reset, the same addresses may be back before the old connection is dropped.
        ledger.close(ends);
        if ledger.strangers.held.len() >= MIN_STRANGERS.max(self.most / 4) {
            // The oldest goes, so that another behind the same NAT has time for its handshake.
            let oldest = ledger.strangers.greediest(0).next();
            oldest.into_iter().for_each(|oldest| ledger.close(oldest));
        }
        ledger.last += 1;
        let key = (Holder::network(ends), ledger.last);
        ledger.strangers.set(&key, Some(ends));
        ledger.entries.insert(ends, Entry { key, has_called: false, closer: closer.clone() });
        Seat { connections: self.clone(), ends, closer }
    }

    /// Counts the connection of a request as that of its first `user`, or without tokens of its address.
    pub fn claim(&self, request: &Extensions, user: Option<&str>) -> Result<(), Status> {
        let secure = request.get::<TlsConnectInfo<TcpConnectInfo>>().map(TlsConnectInfo::get_ref);
        secure.or(request.get()).map_or(Ok(()), |tcp| self.promote((tcp.local_addr, tcp.remote_addr), user))
    }

    fn promote(&self, ends: Ends, user: Option<&str>) -> Result<(), Status> {
        let ledger = &mut *self.ledger.lock();
        if ledger.entries.get(&ends).is_none_or(|entry| entry.has_called) {
            return Ok(());
        }
        let holder = user.map_or_else(|| Holder::network(ends), |user| Holder::User(user.into()));
        if ledger.callers.held.len() >= self.most {
            // With only one more than the newcomer, the two would push each other out for ever.
            let newest = ledger.callers.greediest(ledger.callers.count(&holder) + 1).next_back();
            let full =
                || format!("this instance has all of its {} connections ({})", self.most, self.limited_by);
            ledger.close(newest.ok_or_else(|| Status::resource_exhausted(full()))?);
        }
        if let Some(entry) = ledger.entries.get_mut(&ends) {
            ledger.strangers.set(&entry.key, None);
            (entry.key.0, entry.has_called) = (holder, true);
            ledger.callers.set(&entry.key, Some(ends));
        }
        Ok(())
    }
}

struct Seat {
    connections: Connections,
    ends: Ends,
    closer: Arc<Closer>,
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut ledger = self.connections.ledger.lock();
        // It is closed only under this lock, and its addresses may be another's since.
        if !self.closer.is_closed.load(Ordering::Acquire) {
            ledger.close(self.ends);
        }
    }
}

/// A connection that fails once it has lost its place.
pub(crate) struct Counted {
    stream: TcpStream,
    seat: Option<Seat>,
}

impl Counted {
    pub(crate) fn new(stream: TcpStream, connections: Option<&Connections>) -> Self {
        let ends = (stream.local_addr().ok(), stream.peer_addr().ok());
        Self { seat: connections.map(|connections| connections.enter(ends)), stream }
    }

    fn open(&mut self, context: &Context<'_>) -> io::Result<Pin<&mut TcpStream>> {
        if let Some(Seat { closer, .. }) = &self.seat {
            closer.waker.register(context.waker());
            if closer.is_closed.load(Ordering::Acquire) {
                return Err(io::Error::new(io::ErrorKind::ConnectionAborted, "it has too many connections"));
            }
        }
        Ok(Pin::new(&mut self.stream))
    }
}

impl Connected for Counted {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.stream.connect_info()
    }
}

impl AsyncRead for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.open(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Counted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        octets: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.open(context)?.poll_write(context, octets)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.open(context)?.poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests;
