use std::net::UdpSocket;

use talkburst_machines::relay::{Command, GateCommand, Leg, Party};
use talkburst_machines::{FloorId, ParticipantId, QoeProfile};
use talkburst_wire::sdp::StreamId;
use talkburst_wire::{PayloadType, Ssrc};

use super::*;
use crate::{IoPath, PortRange};

/// More than one `sendmmsg` holds.
const LISTENERS: u32 = 300;

fn worker_on_free_ports(ip: &str, io: IoPath) -> (Worker, Handle, SocketAddr) {
    let attempt = |port: u32| {
        let ports = port..port + 2;
        let options = Options {
            media_ip: ip.parse().unwrap(),
            media_ports: PortRange(ports.clone()),
            io,
            ..Options::default()
        };
        let (worker, handle) = Worker::bind(&options, ports).ok()?;
        Some((worker, handle, SocketAddr::new(options.media_ip, port as u16)))
    };
    (9000..9900).step_by(2).find_map(attempt).unwrap()
}

fn forwards_without_allocating(ip: &str, io: IoPath) {
    let (mut worker, handle, relay) = worker_on_free_ports(ip, io);
    let clients: Vec<UdpSocket> = (0..=LISTENERS).map(|_| UdpSocket::bind((ip, 0)).unwrap()).collect();
    let mut commands = vec![Command::Open { ssrc: Ssrc(1), qoe: QoeProfile::Basic }];
    for (id, client) in (0..).zip(&clients) {
        client.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        let address = client.local_addr().unwrap();
        let leg = Leg {
            stream: StreamId::SPEECH,
            port: relay.port(),
            rtp: address,
            rtcp: address,
            payload_type: Some(PayloadType(0)),
            clock_rate: 8000,
            local_grant: false,
            sends: true,
            receives: true,
            floor: Some(FloorId::SPEECH),
            control: None,
        };
        commands.push(Command::Set(Party {
            bridged: false,
            trunk: None,
            id: ParticipantId(id),
            user: id.to_string(),
            shown_as: String::new(),
            ordinary: false,
            legs: vec![leg],
            protections: Vec::new(),
        }));
    }
    let open = GateCommand::Open {
        talker: ParticipantId(0),
        burst: 1,
        t1: Duration::from_secs(600),
        hold: false,
        vital: false,
    };
    commands.push(Command::Gate(FloorId::SPEECH, open));
    let batch = Batch { session: SessionId(1), epoch: 1, call: 0, commands };
    assert!(handle.inputs.try_send(Input::Batch(LinkId(1), batch)).is_ok());
    handle.wake();
    let mut now = Time::now();
    while !worker.turn(&mut now).unwrap() {}

    let packets: Vec<[u8; 14]> = (0..20).map(|n| [0x80, 0, 0, n, 0, 0, 0, 0, 0, 0, 0, 1, n, n]).collect();
    clients[1].send_to(&[0x80; MAX_DATAGRAM + 1], relay).unwrap();
    for packet in &packets {
        clients[0].send_to(packet, relay).unwrap();
    }
    let counters = worker.counters();
    let allocations = allocation_counter::measure(|| {
        while counters.received.load(Relaxed) < 21 || !worker.outside.outbox.is_empty() {
            worker.turn(&mut now).unwrap();
        }
    });

    assert_eq!(allocations.count_total, 0);
    assert_eq!(counters.sent.load(Relaxed), 20 * u64::from(LISTENERS));
    for listener in &clients[1..] {
        for packet in &packets {
            let mut buffer = [0; 64];
            let (length, from) = listener.recv_from(&mut buffer).unwrap();
            assert_eq!((&buffer[..length], from), (&packet[..], relay));
        }
    }
}

#[test]
fn each_path_forwards_without_allocating() {
    for ip in ["127.0.0.1", "::1"] {
        forwards_without_allocating(ip, IoPath::Batched);
        forwards_without_allocating(ip, IoPath::Portable);
    }
}
