//! `recvmmsg` and `sendmmsg`.

use std::io;
use std::mem::{size_of, zeroed};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;

use libc::{iovec, mmsghdr, sockaddr_in, sockaddr_in6};

use crate::io::{Outcome, Slot};

/// Room for either kind of address.
#[derive(Clone, Copy)]
#[repr(C)]
union Address {
    v4: sockaddr_in,
    v6: sockaddr_in6,
}

/// The arrays that both calls take, allocated once. Pointers in them are set anew for each call.
pub(crate) struct Headers {
    headers: Box<[mmsghdr]>,
    addresses: Box<[Address]>,
    vectors: Box<[iovec]>,
}

// SAFETY: the pointers are only followed during the call that has just written them.
unsafe impl Send for Headers {}

impl Headers {
    pub(crate) fn new(capacity: usize) -> Self {
        // SAFETY: all three are C structures of integers and pointers, for which zero is valid.
        let (header, address, vector) = unsafe { (zeroed(), zeroed(), zeroed()) };
        Self {
            headers: vec![header; capacity].into(),
            addresses: vec![address; capacity].into(),
            vectors: vec![vector; capacity].into(),
        }
    }

    /// Fills `slots` with the datagrams that wait, and returns how many there were.
    pub(crate) fn receive(&mut self, socket: BorrowedFd<'_>, slots: &mut [Slot]) -> io::Result<usize> {
        let count = slots.len().min(self.headers.len());
        let parts = self.headers.iter_mut().zip(&mut self.addresses).zip(&mut self.vectors);
        for (((header, address), vector), slot) in parts.zip(&mut *slots) {
            *vector = iovec { iov_base: slot.buffer.as_mut_ptr().cast(), iov_len: slot.buffer.len() };
            point(header, address, size_of::<Address>(), vector);
        }
        // SAFETY: each of the first `count` headers points at an address and a buffer of the sizes that it
        // states, which are borrowed mutably until this function returns.
        let received = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), self.headers.as_mut_ptr(), count as _, 0, ptr::null_mut())
        };
        let received = usize::try_from(received).map_err(|_| io::Error::last_os_error())?;
        for ((header, address), slot) in self.headers.iter().zip(&self.addresses).zip(&mut slots[..received])
        {
            (slot.length, slot.from) = (header.msg_len as usize, read_address(address));
        }
        Ok(received)
    }

    /// Sends each datagram to its address.
    pub(crate) fn send<'a>(
        &mut self,
        socket: BorrowedFd<'_>,
        mut datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>,
        outcome: &mut Outcome,
    ) {
        loop {
            let mut count = 0;
            let parts = self.headers.iter_mut().zip(&mut self.addresses).zip(&mut self.vectors);
            for (((header, address), vector), (target, datagram)) in parts.zip(&mut datagrams) {
                *vector = iovec { iov_base: datagram.as_ptr().cast_mut().cast(), iov_len: datagram.len() };
                let size = write_address(address, target);
                point(header, address, size, vector);
                count += 1;
            }
            let mut rest = &mut self.headers[..count];
            while !rest.is_empty() {
                // SAFETY: each header points at an address and a vector, which outlive the call as the datagrams
                // do, and the kernel only reads them.
                let done =
                    unsafe { libc::sendmmsg(socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0) };
                // An error belongs to the first message, and must not cost the other listeners their copies.
                let done = usize::try_from(done).map_err(|_| io::Error::last_os_error());
                rest = &mut rest[*done.as_ref().unwrap_or(&1).max(&1)..];
                outcome.add(done);
            }
            if count < self.headers.len() {
                return;
            }
        }
    }
}

/// With Don't Fragment, IPv4 needs no identification, which is a keyed hash and a shared counter for each datagram.
pub(crate) fn forbid_fragments(socket: BorrowedFd<'_>, forbid: bool) -> io::Result<()> {
    super::set_option(
        socket,
        libc::IPPROTO_IP,
        libc::IP_MTU_DISCOVER,
        &if forbid { libc::IP_PMTUDISC_DO } else { libc::IP_PMTUDISC_WANT },
    )
}

fn point(header: &mut mmsghdr, address: &mut Address, address_size: usize, vector: *mut iovec) {
    header.msg_hdr.msg_name = ptr::from_mut(address).cast();
    header.msg_hdr.msg_namelen = address_size as _;
    header.msg_hdr.msg_iov = vector;
    header.msg_hdr.msg_iovlen = 1;
}

/// Returns the address's size.
fn write_address(out: &mut Address, address: SocketAddr) -> usize {
    match address {
        SocketAddr::V4(address) => {
            out.v4 = sockaddr_in {
                sin_family: libc::AF_INET as _,
                sin_port: address.port().to_be(),
                sin_addr: libc::in_addr { s_addr: address.ip().to_bits().to_be() },
                sin_zero: [0; 8],
            };
            size_of::<sockaddr_in>()
        }
        SocketAddr::V6(address) => {
            out.v6 = sockaddr_in6 {
                sin6_family: libc::AF_INET6 as _,
                sin6_port: address.port().to_be(),
                sin6_flowinfo: 0,
                sin6_addr: libc::in6_addr { s6_addr: address.ip().octets() },
                sin6_scope_id: address.scope_id(),
            };
            size_of::<sockaddr_in6>()
        }
    }
}

fn read_address(address: &Address) -> SocketAddr {
    // SAFETY: the union was zeroed, and any bytes are valid in both of its fields.
    let (v4, v6) = unsafe { (address.v4, address.v6) };
    if i32::from(v4.sin_family) == libc::AF_INET {
        (Ipv4Addr::from_bits(u32::from_be(v4.sin_addr.s_addr)), u16::from_be(v4.sin_port)).into()
    } else {
        (Ipv6Addr::from(v6.sin6_addr.s6_addr), u16::from_be(v6.sin6_port)).into()
    }
}
