//! Under `scripts/test-paths`, the tests are at the far end of a veth pair, and `talkburst up` is at the near end.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::{binary, run};

/// The near namespace, and the send path to use there.
pub fn near() -> Option<(String, String)> {
    std::env::var("NEAR").ok().zip(std::env::var("SEND_PATH").ok())
}

/// Where scripted clients are.
pub fn client_ip() -> Ipv4Addr {
    if near().is_some() { Ipv4Addr::new(10, 79, 0, 1) } else { Ipv4Addr::LOCALHOST }
}

fn enter(program: &std::ffi::OsStr) -> Command {
    let mut command = Command::new("/usr/bin/nsenter");
    command.arg(format!("--net={}", near().expect("run scripts/test-paths").0)).arg(program);
    command
}

pub fn near_talkburst() -> Command {
    enter(binary("talkburst").get_program())
}

#[track_caller]
pub fn near_ip(words: &str) {
    run(enter("ip".as_ref()).args(words.split(' '))).ok();
}

/// A new address on the near interface.
pub fn near_address(is_v6: bool) -> IpAddr {
    static NEXT: AtomicU16 = AtomicU16::new(256);
    let host = NEXT.fetch_add(1, Relaxed);
    let ip: IpAddr = if is_v6 {
        Ipv6Addr::new(0xfd79, 0, 0, 0, 0, 0, 0, host).into()
    } else {
        Ipv4Addr::from_bits(0x0a4f_0000 | u32::from(host)).into()
    };
    near_ip(&format!("address replace {ip}/{} dev near", if is_v6 { "64 nodad" } else { "16" }));
    ip
}
