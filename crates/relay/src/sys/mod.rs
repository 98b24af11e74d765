//! The system calls that need `unsafe`. This is the project's only such code.

mod batches;
mod xsk;

pub(crate) use batches::{Headers, forbid_fragments};
pub(crate) use xsk::{FRAME_SIZE, Xsk};

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

fn set_option<T>(socket: BorrowedFd<'_>, level: libc::c_int, name: libc::c_int, value: &T) -> io::Result<()> {
    // SAFETY: the kernel reads no more than the size that is given.
    check(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            name,
            std::ptr::from_ref(value).cast(),
            size_of::<T>() as _,
        )
    })
    .map(drop)
}
