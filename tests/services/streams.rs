//! Several streams and floors, hold, and renegotiation.

use std::process::Command;
use std::time::Duration;

use talkburst_client::{
    Binding, Clip, Event, FloorRequest, JoinOptions, Media, Notification, Participant, Payload, StreamId,
};
use talkburst_wire::mbcp::Priority;
use talkburst_wire::rtp;
use tonic::Code;

use crate::support::*;

const SPEECH: StreamId = StreamId::SPEECH;
const AUDIO: StreamId = StreamId::AUDIO;
const VIDEO: StreamId = StreamId::VIDEO;

/// A checksum of each picture that ffmpeg decodes.
fn pictures(server: &Server, file: &str) -> Vec<String> {
    let decoded = run(ffmpeg().args(["-i", file, "-f", "framemd5", "-"]).current_dir(server.path("")));
    assert_eq!(decoded.stderr, "");
    decoded
        .ok()
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.rsplit(' ').next().unwrap().to_owned())
        .collect()
}

#[test]
fn talk_and_listen_carry_video_beside_speech_on_one_floor() {
    let server = Server::separate();
    let source =
        "-f lavfi -i testsrc2=size=320x240:rate=25:duration=2 -pix_fmt yuv420p -g 25 -slices 2 in.h264";
    run(ffmpeg().args(source.split(' ')).current_dir(server.path(""))).ok();
    server.create("crew", "");
    let listener = server.listen("crew", "bob", 2);
    let watcher = server.spawn("session watch crew");
    watcher.wait_for("watching");
    run(server.command("talk crew --user sip:ann@example.com --nick Ann --video in.h264").arg(clip("cy")))
        .ok();
    watcher.wait_for("speech: opus/48000/2, floor 0; video: H264/90000;packetization-mode=1, floor 0");
    listener.finish().ok();

    assert_eq!(pictures(&server, "bob/0001-Ann.h264"), pictures(&server, "in.h264"));
    assert_eq!(pictures(&server, "in.h264").len(), 50);
    assert_same_sound(&decode(&server.path("bob/0001-Ann.opus")), &decode(&clip("cy")), "opus");

    run(Command::new("ffmpeg")
        .args("-v error -i in.h264 -c copy in.mp4".split(' '))
        .current_dir(server.path("")))
    .ok();
    run(server.command("talk crew --user sip:ann@example.com --video in.mp4").arg(clip("cy")))
        .fails_with("not raw H.264");
}

fn join(server: &Server, user: &str, streams: &[(StreamId, Binding)]) -> Participant {
    let mut options = JoinOptions::new(uri(user));
    options.codecs = vec!["pcmu".parse().unwrap()];
    options.streams = streams.iter().map(|&(stream, binding)| self::stream(stream, binding)).collect();
    block_on(server.client.join("crew", options)).unwrap()
}

fn stream(id: StreamId, binding: Binding) -> (StreamId, talkburst_client::Codec, Binding) {
    (id, if id == VIDEO { "h264" } else { "opus" }.parse().unwrap(), binding)
}

fn until<T>(participant: &mut Participant, wanted: impl Fn(Event) -> Option<T>) -> T {
    block_on(async {
        loop {
            if let Some(found) = wanted(participant.next_event().await.unwrap()) {
                return found;
            }
        }
    })
}

fn take(participant: &mut Participant, floor: StreamId) {
    participant.request(floor, &FloorRequest::default()).unwrap();
    until(participant, |event| {
        matches!(event, Event::Floor(on, Notification::Granted { .. }) if on == floor).then_some(())
    });
}

fn send(participant: &mut Participant, stream: StreamId, text: &str) -> bool {
    participant.send(&Payload::new(stream, Duration::ZERO, text.into()))
}

fn hear(participant: &mut Participant) -> (StreamId, String) {
    until(participant, |event| match event {
        Event::Media(Media { stream, payload, .. }) => Some((stream, String::from_utf8(payload).unwrap())),
        _ => None,
    })
}

/// Lets a participant catch up with its session.
fn run_until(participant: &mut Participant, what: &str, holds: impl Fn(&Participant) -> bool) {
    eventually(what, || {
        block_on(async {
            drop(tokio::time::timeout(Duration::from_millis(20), participant.next_event()).await)
        });
        holds(participant)
    });
}

#[test]
fn two_floors_have_two_talkers_and_an_unbound_stream_needs_none() {
    let server = Server::up();
    server.create("crew", "");
    let streams = [(AUDIO, Binding::NoFloor), (VIDEO, Binding::OwnFloor)];
    let [mut ann, mut bob] = ["ann", "bob"].map(|user| join(&server, user, &streams));
    let mut follower = block_on(server.client.join("crew", JoinOptions::new(uri("cy")))).unwrap();
    run_until(&mut follower, "it had every stream", |follower| follower.codec(AUDIO).is_some());

    assert!(send(&mut ann, AUDIO, "music"));
    assert_eq!([hear(&mut bob), hear(&mut follower)], [(); 2].map(|()| (AUDIO, "music".to_owned())));
    take(&mut ann, SPEECH);
    take(&mut bob, VIDEO);
    assert!(
        !send(&mut ann, VIDEO, "no") && send(&mut ann, SPEECH, "voice") && send(&mut bob, VIDEO, "picture")
    );
    assert_eq!(
        [hear(&mut bob), hear(&mut ann)],
        [(SPEECH, "voice".to_owned()), (VIDEO, "picture".to_owned())]
    );
    let mut heard = [hear(&mut follower), hear(&mut follower)];
    heard.sort();
    assert_eq!(heard.map(|heard| heard.0), [SPEECH, VIDEO]);
    let talkers: Vec<_> =
        server.show("crew").floors.into_iter().map(|floor| floor.talker.unwrap().user).collect();
    assert_eq!(talkers, ["ann", "bob"].map(uri));
}

#[test]
fn media_is_added_and_removed_in_mid_session() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, mut bob] = ["ann", "bob"].map(|user| join(&server, user, &[]));
    take(&mut ann, SPEECH);
    for participant in [&mut bob, &mut ann] {
        block_on(participant.update(|options| options.streams = vec![stream(VIDEO, Binding::OwnFloor)]))
            .unwrap();
    }
    take(&mut bob, VIDEO);
    assert!(send(&mut bob, VIDEO, "picture"));
    assert_eq!(hear(&mut ann).1, "picture");

    // One participant disconnects, and then the stream is taken from the session.
    block_on(bob.update(|options| options.streams.clear())).unwrap();
    assert!(server.show("crew").floors[1].talker.is_none());
    assert_eq!(server.cli("session remove-stream crew video").ok(), "video removed\n");
    server.cli("session remove-stream crew speech").fails_with("keeps its speech");
    run_until(&mut ann, "it lost its video", |ann| ann.codec(VIDEO).is_none());
    let session = server.show("crew");
    assert_eq!((session.streams.len(), session.floors.len(), session.participants[0].legs.len()), (1, 1, 1));
    assert!(send(&mut ann, SPEECH, "still here"));
    assert_eq!(hear(&mut bob).1, "still here");
}

#[test]
fn on_hold_a_client_gets_floor_messages_and_no_media_and_may_talk() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, mut bob, cy] = server.peers("crew", QUEUING, ["ann", "bob", "cy"]);
    std::fs::write(server.path("offer"), bob.offer().replace("a=rtcp", "a=sendonly\na=rtcp")).unwrap();
    assert_has(
        &server.cli("session update crew --user sip:bob@example.com --offer offer").ok(),
        "a=recvonly",
    );
    assert_has(&server.cli("session show crew").ok(), "on hold");
    bob.take_floor(&[&ann, &cy]);
    cy.hears(&bob.talk(2));
    bob.release();
    [&ann, &bob, &cy].into_iter().for_each(Peer::expect_idle);
    ann.take_floor(&[&bob, &cy]);
    cy.hears(&ann.talk(5));

    bob.update(&server, "crew").unwrap();
    bob.hears(&ann.talk(5));
}

#[test]
fn everyone_is_adapted_to_the_amr_modes_and_packet_time_that_all_can_take() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann] = server.peers("crew", QUEUING, ["ann"]);
    let with = |user, more: &str| {
        let mut peer = Peer::new(user, QUEUING);
        peer.audio += more;
        peer.join(&server, "crew").map(|()| peer)
    };
    let _bob = with("bob", ";mode-set=0,1,2\na=maxptime:200\nb=AS:12").unwrap();
    let cy = with("cy", "; mode-set=1,2,7\na=ptime:300").unwrap();
    ann.update(&server, "crew").unwrap();
    for line in ["a=fmtp:97 octet-align=1;mode-set=1,2\r", "a=maxptime:200", "b=AS:12"] {
        [&ann, &cy].into_iter().for_each(|peer| assert_has(&peer.answer, line));
    }
    assert_has(&cy.answer, "a=ptime:200");
    let refusal = with("di", ";mode-set=7").err().unwrap();
    assert_eq!(
        (refusal.code(), refusal.message()),
        (Code::FailedPrecondition, "the session's AMR modes are 1,2, but the offer has only 7")
    );

    convert(&clip("cy"), "-c:a libopencore_amrnb -b:a 12200", &server.path("high.amr"));
    convert(&clip("cy"), "-c:a libopencore_amrnb -b:a 5150", &server.path("low.amr"));
    server
        .cli("talk crew --user sip:di@example.com high.amr")
        .fails_with("uses AMR mode 7, and the session's participants take only 1,2");
    server.cli("talk crew --user sip:di@example.com --packet-time 400ms low.amr").ok();
    assert_eq!(rtp::Packet::parse(&receive(&cy.media)).unwrap().payload.len(), 1 + 10 * (1 + 13));

    server.cli("session leave crew --user sip:bob@example.com").ok();
    assert_eq!(server.show("crew").streams[0].limits, "mode-set=1,2,7");
}

#[test]
fn evrc_is_negotiated_forwarded_and_stored() {
    let server = Server::up();
    server.create("crew", "");
    let listener = server.listen("crew", "cy", 1);
    let evrc = |user, audio: &str| {
        let mut peer = Peer::new(user, QUEUING);
        peer.audio = audio.to_owned();
        peer.join(&server, "crew").map(|()| peer)
    };
    let _bob = evrc("bob", "a=rtpmap:97 EVRC/8000\na=fmtp:97 maxinterleave=0\na=maxptime:80").unwrap();
    let mut ann = evrc("ann", "a=rtpmap:97 evrc/8000\na=fmtp:97 maxinterleave=5").unwrap();
    assert_has(&ann.answer, "a=fmtp:97 maxinterleave=0");
    assert_has(
        evrc("di", "a=rtpmap:97 EVRC0/8000").err().unwrap().message(),
        "uses EVRC/8000, but the offer has only EVRC0/8000",
    );

    ann.expect_idle();
    ann.request(Priority::Normal);
    ann.expect_granted(&[]);
    // A half-rate and an eighth-rate frame, in a packet and again after a gap of one frame.
    let packets = ann.packets(4);
    let bundle = |packet: &[u8]| [&packet[..12], b"\0\x01\x31half-rate!8!"].concat();
    ann.transmit(&[bundle(&packets[0]), bundle(&packets[3])]);
    ann.release();
    listener.finish().ok();
    assert_eq!(
        std::fs::read(server.path("cy/0001-ann.evc")).unwrap(),
        b"#!EVRC\n\x03half-rate!\x018!\x05\x03half-rate!\x018!"
    );
}

#[test]
fn the_client_library_holds_and_resumes() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, mut bob, mut cy] = ["ann", "bob", "cy"].map(|user| join(&server, user, &[]));
    block_on(bob.update(|options| options.on_hold = true)).unwrap();
    take(&mut ann, SPEECH);
    send(&mut ann, SPEECH, "unheard");
    hear(&mut cy);
    block_on(bob.update(|options| options.on_hold = false)).unwrap();
    send(&mut ann, SPEECH, "heard");
    assert_eq!(hear(&mut bob).1, "heard");

    block_on(ann.update(|options| options.packet_time = Some(Duration::from_millis(100)))).unwrap();
    block_on(ann.talk(&Clip::open(&clip("cy")).unwrap(), &FloorRequest::default(), |_| {})).unwrap();
    assert_eq!(
        until(&mut bob, |event| if let Event::Media(media) = event {
            Some(media.payload.len())
        } else {
            None
        }),
        800
    );
}

#[test]
fn a_receive_only_user_is_not_heard_on_an_unbound_stream() {
    let server = Server::up();
    server.create("crew", "");
    server.cli("user set sip:ann@example.com --max-priority receive-only").ok();
    let [mut ann, mut bob, mut cy] =
        ["ann", "bob", "cy"].map(|user| join(&server, user, &[(AUDIO, Binding::NoFloor)]));
    assert!(send(&mut ann, AUDIO, "unheard") && send(&mut bob, AUDIO, "heard"));
    assert_eq!(hear(&mut cy).1, "heard");
}
