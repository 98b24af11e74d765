//! Simultaneous PoC Sessions: which one a user hears.

use talkburst_client::{Clip, Error, Event, FloorRequest, JoinOptions, Monitor, Notification, StreamId};
use talkburst_wire::NtpTimestamp;
use talkburst_wire::rtcp::{self, ReportBlock, SenderInfo};

use crate::support::*;

/// A session with a talker, and Bob's end of it.
struct Group {
    talker: Peer,
    bob: Peer,
}

impl Group {
    fn new(server: &Server, name: &str, t14: &str, parameters: &str) -> Self {
        server.create(name, &format!("--timer t14={t14}"));
        let ([talker], [bob]) = (
            server.peers(name, QUEUING, [name]),
            server.peers(name, &format!("{QUEUING};{parameters}"), ["bob"]),
        );
        Self { talker, bob }
    }

    fn start(&mut self) {
        self.talker.take_floor(&[&self.bob]);
    }

    fn is_heard(&mut self) {
        self.bob.hears(&self.talker.talk(3));
    }

    fn is_not_heard(&mut self, server: &Server) {
        let before = server.dropped("other_session");
        self.talker.talk(3);
        eventually("its packets were discarded", || server.dropped("other_session") == before + 3);
        self.bob.heard_nothing_more();
    }

    fn stop(&self) {
        self.talker.release();
        [&self.talker, &self.bob].into_iter().for_each(Peer::expect_idle);
    }
}

#[test]
fn the_primary_session_interrupts_with_its_first_packet_and_the_other_resumes_after_t14() {
    let server = Server::up();
    let mut main = Group::new(&server, "main", "100ms", "poc_sess_priority=1");
    let mut side = Group::new(&server, "side", "10s", "poc_sess_priority=0");
    assert_has(&main.bob.answer, "poc_sess_priority=1;poc_lock=0");
    side.start();
    side.is_heard();
    main.start();
    main.is_heard();
    side.is_not_heard(&server);
    main.stop();
    std::thread::sleep(std::time::Duration::from_millis(150));
    side.is_heard();
    assert_eq!(side.bob.expect_taken().address, side.talker.user);

    // Both reports leave out the three packets that Bob was not sent.
    let info = SenderInfo { ntp: NtpTimestamp(1), rtp_timestamp: 0, packets: 9, octets: 9 * 33 };
    side.talker.floor.send(&rtcp::write_report(side.talker.ssrc, Some(info), &[], "talker")).unwrap();
    let corrected = SenderInfo { packets: 6, octets: 6 * 33, ..info };
    assert_eq!(
        receive(&side.bob.floor),
        rtcp::write_report(side.talker.ssrc, Some(corrected), &[], &side.talker.user)
    );
    let block = ReportBlock {
        ssrc: side.talker.ssrc,
        fraction_lost: 128,
        cumulative_lost: 4,
        highest_sequence: 0,
        jitter: 0,
        last_sender_report: 0,
        delay_since_last_sender_report: 0,
    };
    side.bob.floor.send(&rtcp::write_report(side.bob.ssrc, None, &[block], "bob")).unwrap();
    side.bob.expect_nothing();
    let received = server.show("side").participants[1].legs[0].received.unwrap();
    assert_eq!((received.packets_lost, received.fraction_lost), (1, 0.125));
}

#[test]
fn a_conversation_holds_off_an_equal_session_until_it_is_released_or_put_on_hold() {
    let server = Server::up();
    let [mut first, mut second, mut third] =
        ["first", "second", "third"].map(|name| Group::new(&server, name, "10s", "poc_lock=0"));
    first.start();
    first.is_heard();
    first.stop();
    second.start();
    second.is_not_heard(&server);
    server.cli("session leave first --user sip:bob@example.com").ok();
    second.bob.expect_nothing();
    second.is_heard();

    third.start();
    third.is_not_heard(&server);
    second.bob.audio += "\na=sendonly";
    second.bob.update(&server, "second").unwrap();
    third.is_heard();
}

#[test]
fn a_lock_shuts_out_even_the_primary_session_but_not_the_users_own_talking() {
    let server = Server::up();
    let mut main = Group::new(&server, "main", "10s", "poc_sess_priority=1");
    let mut side = Group::new(&server, "side", "10s", "poc_lock=1");
    main.start();
    main.is_not_heard(&server);
    main.stop();
    side.start();
    side.is_heard();

    main.bob.take_floor(&[&main.talker]);
    main.talker.hears(&main.bob.talk(3));
    side.is_not_heard(&server);
    let mut lock = |on: u8| {
        side.bob.parameters = format!("{QUEUING};poc_lock={on}");
        side.bob.update(&server, "side").unwrap();
        side.bob.answer.contains("poc_lock=1")
    };
    assert_eq!([lock(0), lock(1), lock(0)], [false; 3]);
    main.bob.release();
    main.bob.expect_idle();
    assert!(lock(1));
    side.is_heard();
}

#[test]
fn listen_hears_one_group_at_a_time() {
    let server = Server::up();
    let [mut main, mut side] = ["main", "side"].map(|name| {
        server.create(name, "--timer t14=10s");
        let [talker] = server.peers(name, QUEUING, [name]);
        talker
    });
    let listen = |user: &str, flags: &str| {
        let listener =
            server.spawn(&format!("listen main side --user sip:{user}@example.com --out {user} {flags}"));
        listener.wait_for(if flags.contains("--all") { "listening to side" } else { "main, side" });
        listener.wait_for("listening to main");
        listener
    };
    let (bob, cy, di) = (
        listen("bob", "--primary main --count 2"),
        listen("cy", "--lock side --count 1"),
        listen("di", "--all --count 2"),
    );
    side.take_floor(&[]);
    side.talk(10);
    bob.wait_for("hearing side");
    main.take_floor(&[]);
    main.talk(20);
    bob.wait_for("hearing main");
    side.talk(5);
    [&main, &side].into_iter().for_each(Peer::release);

    let saved = |listener: Running| {
        let finished = listener.finish();
        assert_has(&finished.stderr, "main: sip:main@example.com is talking");
        let mut lines: Vec<_> = finished
            .ok()
            .lines()
            .map(|line| format!("{} {}", line.split('/').nth(1).unwrap(), line.split(", ").nth(2).unwrap()))
            .collect();
        lines.sort();
        lines.join(", ")
    };
    assert_eq!(
        [bob, cy, di].map(saved),
        ["main 20 packets, side 10 packets", "side 15 packets", "main 20 packets, side 15 packets"]
    );
    server
        .cli("listen main side --user sip:bob@example.com --out bob --lock other")
        .fails_with("\"other\" is not among the sessions");
}

#[test]
fn the_client_library_talks_in_one_session_monitors_the_other_and_withdraws_on_a_switch() {
    let server = Server::up();
    let [mut main, mut side] = ["main", "side"].map(|name| {
        server.create(name, "--codec pcmu");
        let mut talker = Peer::new(name, QUEUING);
        (talker.payload_type, talker.audio) = (0, "a=rtpmap:0 PCMU/8000".into());
        talker.join_via(&server, name)
    });
    let (mut monitor, sound) = (Monitor::default(), Clip::open(&clip("cy")).unwrap());
    for name in ["main", "side"] {
        let mut options = JoinOptions::new(uri("bob"));
        options.codecs = sound.codecs();
        block_on(monitor.join(&server.client, name, options)).unwrap();
    }
    block_on(monitor.set_primary(Some("main"))).unwrap();
    let until = |monitor: &mut Monitor, session: &str, wanted: fn(&Event) -> bool| {
        block_on(async {
            while !matches!(monitor.next_event().await.unwrap(), (name, Ok(event)) if name == session && wanted(&event))
            {
            }
        })
    };
    let is_media = |event: &Event| matches!(event, Event::Media(_));

    side.take_floor(&[]);
    side.talk(1);
    until(&mut monitor, "side", is_media);
    monitor.get("side").unwrap().request(StreamId::SPEECH, &FloorRequest::default()).unwrap();
    until(&mut monitor, "side", |event| matches!(event, Event::Floor(_, Notification::Queued { .. })));
    main.take_floor(&[]);
    main.talk(1);
    until(&mut monitor, "main", is_media);
    assert_eq!(monitor.active(), Some("main"));
    eventually("the request was withdrawn", || server.show("side").floors[0].queue.is_empty());
    side.release();
    side.expect_idle();
    until(&mut monitor, "side", |event| matches!(event, Event::Floor(_, Notification::Idle)));

    let mut told = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            side.expect_taken();
            main.talk(3);
            main.release();
        });
        block_on(monitor.talk("side", &sound, &FloorRequest::default(), |session, news| {
            told.push(format!("{session} {news:?}"))
        }))
        .unwrap();
    });
    assert_eq!(
        told.iter().filter(|line| line.starts_with("main")).collect::<Vec<_>>(),
        ["main Event(Floor(StreamId(0), Idle))"]
    );

    monitor.get("side").unwrap().request(StreamId::SPEECH, &FloorRequest::default()).unwrap();
    until(&mut monitor, "side", |event| matches!(event, Event::Floor(_, Notification::Granted { .. })));
    assert!(matches!(block_on(monitor.set_lock(Some("main"))), Err(Error::LockRefused)));
    block_on(monitor.leave()).unwrap();
}
