//! An AF_XDP socket that only sends, in copy mode. That needs no XDP program.
//!
//! Each wake-up has the kernel take only so many frames, so a sender must see whether its ring is empty. The `xdp`
//! crate does not show that.

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::{check, set_option};

/// The least that the kernel allows.
pub(crate) const FRAME_SIZE: usize = 2048;
/// How many frames there are, and places in each ring. It is a power of two.
const FRAMES: u32 = 2048;
/// From Linux 6.17: how many frames one wake-up takes, in place of 32.
const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;
/// How many wake-ups in a row may take nothing before the device counts as busy.
const MAX_STALLS: u32 = 4;

struct Mapping(NonNull<u8>, usize);

// SAFETY: it is plain memory that only its owner and the kernel touch.
unsafe impl Send for Mapping {}

impl Mapping {
    fn new(size: usize, flags: libc::c_int, (file, offset): (libc::c_int, libc::off_t)) -> io::Result<Self> {
        // SAFETY: a new mapping at an address of the kernel's choice disturbs no other memory.
        let start = unsafe {
            libc::mmap(ptr::null_mut(), size, libc::PROT_READ | libc::PROT_WRITE, flags, file, offset)
        };
        NonNull::new(start.cast())
            .filter(|_| start != libc::MAP_FAILED)
            .map(|start| Self(start, size))
            .ok_or_else(io::Error::last_os_error)
    }

    fn at<T>(&self, offset: u64) -> *mut T {
        assert!(offset as usize + size_of::<T>() <= self.1, "it is within the mapping");
        self.0.as_ptr().wrapping_add(offset as usize).cast()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing borrows from it any more.
        unsafe { libc::munmap(self.0.as_ptr().cast(), self.1) };
    }
}

struct Ring {
    mapping: Mapping,
    offsets: libc::xdp_ring_offset,
    /// This side's index: of the producer for sending, and of the consumer for completions.
    own: u32,
}

impl Ring {
    fn map<T>(socket: &OwnedFd, offsets: libc::xdp_ring_offset, page: libc::off_t) -> io::Result<Self> {
        let size = offsets.desc as usize + FRAMES as usize * size_of::<T>();
        Ok(Self {
            mapping: Mapping::new(size, libc::MAP_SHARED | libc::MAP_POPULATE, (socket.as_raw_fd(), page))?,
            offsets,
            own: 0,
        })
    }

    fn index(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel has named this aligned word, uses it atomically, and it lasts as long as the mapping.
        unsafe { AtomicU32::from_ptr(self.mapping.at(offset)) }
    }

    /// The place at this side's index, which then moves on.
    fn next<T>(&mut self) -> *mut T {
        let place = u64::from(self.own % FRAMES) * size_of::<T>() as u64;
        self.own = self.own.wrapping_add(1);
        self.mapping.at(self.offsets.desc + place)
    }
}

pub(crate) struct Xsk {
    socket: OwnedFd,
    frames: Mapping,
    sending: Ring,
    completions: Ring,
    /// The frames that the kernel does not have. The latest is the likeliest to be in the cache.
    free: Vec<u64>,
}

impl Xsk {
    /// Fails with `EBUSY` if another socket has the queue, and with `EINVAL` if there is no such queue.
    pub(crate) fn bind(interface: u32, queue: u32) -> io::Result<Self> {
        // SAFETY: the call takes no pointers, and nothing else owns the descriptor that it returns.
        let socket = unsafe {
            OwnedFd::from_raw_fd(check(libc::socket(libc::AF_XDP, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0))?)
        };
        let frames =
            Mapping::new(FRAMES as usize * FRAME_SIZE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, (-1, 0))?;
        // SAFETY: all three are C structures of integers, for which zero is valid.
        let (mut memory, mut offsets, mut address): (
            libc::xdp_umem_reg,
            libc::xdp_mmap_offsets,
            libc::sockaddr_xdp,
        ) = unsafe { std::mem::zeroed() };
        (memory.addr, memory.len, memory.chunk_size) =
            (frames.0.as_ptr() as u64, frames.1 as u64, FRAME_SIZE as u32);
        set_option(socket.as_fd(), libc::SOL_XDP, libc::XDP_UMEM_REG, &memory)?;
        // The kernel wants a fill ring even where nothing is received.
        for (ring, size) in [
            (libc::XDP_UMEM_FILL_RING, 1),
            (libc::XDP_UMEM_COMPLETION_RING, FRAMES),
            (libc::XDP_TX_RING, FRAMES),
        ] {
            set_option(socket.as_fd(), libc::SOL_XDP, ring, &size)?;
        }
        drop(set_option(socket.as_fd(), libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &FRAMES));
        drop(set_option(socket.as_fd(), libc::SOL_SOCKET, libc::SO_SNDBUF, &(4 << 20)));
        let mut size = size_of_val(&offsets) as libc::socklen_t;
        // SAFETY: the kernel writes no more than `size`.
        check(unsafe {
            libc::getsockopt(
                socket.as_raw_fd(),
                libc::SOL_XDP,
                libc::XDP_MMAP_OFFSETS,
                (&raw mut offsets).cast(),
                &mut size,
            )
        })?;
        if size as usize != size_of_val(&offsets) {
            return Err(io::Error::other("it needs Linux 5.4"));
        }
        let sending = Ring::map::<libc::xdp_desc>(&socket, offsets.tx, libc::XDP_PGOFF_TX_RING)?;
        let completions = Ring::map::<u64>(&socket, offsets.cr, libc::XDP_UMEM_PGOFF_COMPLETION_RING as _)?;
        (address.sxdp_family, address.sxdp_flags, address.sxdp_ifindex, address.sxdp_queue_id) =
            (libc::AF_XDP as _, libc::XDP_COPY, interface, queue);
        // SAFETY: the kernel reads no more than the size that is given.
        check(unsafe {
            libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _)
        })?;
        let free = (0..u64::from(FRAMES)).map(|frame| frame * FRAME_SIZE as u64).collect();
        Ok(Self { socket, frames, sending, completions, free })
    }

    /// Queues the frame that `write` makes, which returns its length. Returns false if the kernel has every frame.
    pub(crate) fn push(&mut self, write: impl FnOnce(&mut [u8; FRAME_SIZE]) -> usize) -> bool {
        if self.free.is_empty() {
            self.flush();
        }
        let Some(addr) = self.free.pop() else { return false };
        // SAFETY: a free frame is this side's alone.
        let len = write(unsafe { &mut *self.frames.at(addr) }).min(FRAME_SIZE) as u32;
        // SAFETY: the ring has a place for each frame, so the kernel is done with this one.
        unsafe { self.sending.next::<libc::xdp_desc>().write(libc::xdp_desc { addr, len, options: 0 }) };
        true
    }

    /// Hands the queued frames to the device. Returns false if some still wait, because that is busy or down.
    pub(crate) fn flush(&mut self) -> bool {
        let (ring, mut stalls) = (&self.sending, 0);
        ring.index(ring.offsets.producer).store(ring.own, Release);
        let taken = || ring.index(ring.offsets.consumer).load(Acquire);
        while let before = taken()
            && before != ring.own
            && stalls < MAX_STALLS
        {
            // SAFETY: the call takes no data. Whatever it returns, the ring shows how far it came.
            unsafe {
                libc::sendto(self.socket.as_raw_fd(), ptr::null(), 0, libc::MSG_DONTWAIT, ptr::null(), 0)
            };
            stalls = if taken() == before { stalls + 1 } else { 0 };
        }
        let completed = self.completions.index(self.completions.offsets.producer).load(Acquire);
        while self.completions.own != completed {
            // SAFETY: the kernel has written each place up to its index.
            self.free.push(unsafe { self.completions.next::<u64>().read() });
        }
        self.completions.index(self.completions.offsets.consumer).store(completed, Release);
        stalls < MAX_STALLS
    }
}
