//! The same packets to the same listeners, by way of the relay or straight from a loop.

use std::io::IoSlice;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, sendmmsg};
use nix::time::ClockId;
use talkburst_wire::mbcp::{Message, Request};
use talkburst_wire::{SequenceNumber, Ssrc, rtp};

use super::rig::{PAYLOAD_TYPE, Rig};

pub(super) const TICKS_PER_SECOND: u32 = 50;
const TICK: Duration = Duration::from_millis(20);
/// An AMR frame of 12.2 kbit/s, which makes a packet of 45 octets.
const PAYLOAD: [u8; 33] = [0x3c; 33];
const PACKET_SIZE: usize = 12 + PAYLOAD.len();
/// The most messages that Linux takes in one call.
const MAX_BATCH: usize = 1024;

#[derive(Default)]
pub(super) struct Sample {
    pub(super) cpu: Duration,
    pub(super) expected: u64,
    pub(super) delivered: u64,
}

fn packet(sequence: u16) -> Vec<u8> {
    let header = rtp::Header {
        marker: false,
        payload_type: PAYLOAD_TYPE,
        sequence: SequenceNumber(sequence),
        timestamp: u32::from(sequence) * 160,
        ssrc: Ssrc(1),
    };
    rtp::Packet { header, payload: &PAYLOAD }.encode()
}

pub(super) fn through_relay(rig: &mut Rig, ticks: u32) -> anyhow::Result<Sample> {
    for group in &rig.groups {
        group
            .exchange(&Message::Request(Request::default()), |reply| matches!(reply, Message::Granted(_)))?;
    }
    let sample = measure(rig, rig.server_clock, ticks, true, |index, tick| {
        let group = &rig.groups[index];
        Ok(group.talker.send_to(&packet(group.sent.wrapping_add(tick as u16)), group.relay.0).map(drop)?)
    })?;
    for group in &mut rig.groups {
        group.sent = group.sent.wrapping_add(ticks as u16);
        group.exchange(&Message::Release { last: None }, |reply| matches!(reply, Message::Idle { .. }))?;
    }
    Ok(sample)
}

/// One call for each group's packet, with everything else prepared beforehand.
pub(super) fn bare(rig: &Rig, ticks: u32, paced: bool) -> anyhow::Result<Sample> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address =
        |listener: &UdpSocket| Ok(Some(SockaddrIn::new(127, 0, 0, 1, listener.local_addr()?.port())));
    let targets = rig.groups.iter().map(|group| group.listeners.iter().map(address).collect());
    let targets: Vec<Vec<Option<SockaddrIn>>> = targets.collect::<std::io::Result<_>>()?;
    let packet = packet(0);
    let slices = vec![[IoSlice::new(&packet)]; MAX_BATCH];
    let mut headers = MultiHeaders::preallocate(MAX_BATCH, None);
    measure(rig, ClockId::CLOCK_THREAD_CPUTIME_ID, ticks, paced, |index, _| {
        for batch in targets[index].chunks(MAX_BATCH) {
            sendmmsg(socket.as_raw_fd(), &mut headers, &slices[..batch.len()], batch, [], MsgFlags::empty())?;
        }
        Ok(())
    })
}

/// Calls `send` for each group and tick, and reads `clock` around each second's worth.
///
/// Paced groups are spread evenly over the 20 ms, so a sender wakes for every packet and can batch none. The
/// listeners' sockets are read between the seconds, so no sender pays for waking a reader.
fn measure(
    rig: &Rig,
    clock: ClockId,
    ticks: u32,
    paced: bool,
    mut send: impl FnMut(usize, u32) -> anyhow::Result<()>,
) -> anyhow::Result<Sample> {
    let listeners = || rig.groups.iter().flat_map(|group| &group.listeners);
    let mut sample = Sample { expected: listeners().count() as u64 * u64::from(ticks), ..Sample::default() };
    let spacing = TICK / rig.groups.len() as u32;
    for first in (0..ticks).step_by(TICKS_PER_SECOND as usize) {
        let (cpu, mut due) = (Duration::from(clock.now()?), Instant::now());
        for tick in first..first + TICKS_PER_SECOND {
            for index in 0..rig.groups.len() {
                if paced {
                    due += spacing;
                    std::thread::sleep(due.saturating_duration_since(Instant::now()));
                }
                send(index, tick)?;
            }
        }
        // The relay may still be sending.
        std::thread::sleep(TICK);
        sample.cpu += Duration::from(clock.now()?) - cpu;
        let mut buffer = [0; 512];
        for listener in listeners() {
            while let Ok(length) = listener.recv(&mut buffer) {
                sample.delivered += u64::from(length == PACKET_SIZE);
            }
        }
    }
    Ok(sample)
}
