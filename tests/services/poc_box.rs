//! The PoC Box: missed calls, recorded groups, and what becomes of the recordings.

use std::path::PathBuf;
use std::process::Command;

use talkburst_api::from_duration;
use talkburst_client::v1::{self, AnswerMode, recording::State};
use talkburst_client::{Clip, FloorRequest, JoinOptions, Progress};
use talkburst_wire::mbcp::{AckReason, Message};

use crate::calls::{answerer, assert_heard_it_all, call};
use crate::support::*;

fn list(server: &Server) -> v1::ListRecordingsResponse {
    rpc!(server, recordings.list_recordings, ListRecordingsRequest {}).unwrap()
}

/// Waits until there are this many, and none is open.
#[track_caller]
fn recordings(server: &Server, count: usize) -> Vec<v1::Recording> {
    let mut all = Vec::new();
    eventually(&format!("there were {count} recordings"), || {
        all = list(server).recordings;
        all.len() == count && all.iter().all(|recording| recording.state() != State::Open)
    });
    all
}

fn fetch(server: &Server, recording: &v1::Recording) -> PathBuf {
    server.path(server.cli(&format!("recording fetch {}", recording.id)).ok().trim())
}

#[track_caller]
fn assert_whole(server: &Server, recording: &v1::Recording) {
    assert_eq!((recording.state(), recording.packets_lost), (State::Complete, 0));
    assert_same_sound(&decode(&fetch(server, recording)), &decode(&clip("cy")), &recording.file_name);
}

#[test]
fn a_missed_call_is_recorded_listed_fetched_replayed_and_deleted() {
    let server = Server::separate();
    assert_has(&server.cli("recording list").fails_with("cannot reach the PoC Box").stderr, "refused");
    let _recorder = server.recorder(binary("talkburst-recorder"), &[]);
    server.cli("user set sip:bob@example.com --poc-box").ok();
    let began = std::time::SystemTime::now();
    run(server.command("call sip:bob@example.com --user sip:ann@example.com --nick Ann").arg(clip("cy")))
        .ok();
    let recording = &recordings(&server, 1)[0];
    assert_eq!(
        [&recording.mailbox, &recording.talker, &recording.talker_nick_name],
        [&uri("bob"), &uri("ann"), "Ann"]
    );
    assert!(
        (began..std::time::SystemTime::now()).contains(&talkburst_api::from_timestamp(recording.start_time))
    );
    assert_whole(&server, recording);
    assert_has(&server.cli("recording list --user sip:bob@example.com").ok(), &recording.id);
    assert_eq!(server.cli("recording list --user sip:cy@example.com").ok().lines().count(), 1);
    server.cli(&format!("recording fetch {}", recording.id)).fails_with("exists");

    server.create("crew", "--codec pcmu");
    let replay = |user: &str| {
        server.cli(&format!("recording replay {} crew --user sip:{user}@example.com", recording.id))
    };
    replay("box").fails_with("Only one Participant");
    let cy = server.listen("crew", "cy", 1);
    replay("cy").fails_with("is in \"crew\" already");
    assert_has(&replay("box").ok(), "played 2.3 s to crew");
    let heard = cy.finish().ok();
    assert_same_sound(
        &decode(&server.path(heard.split(' ').next().unwrap())),
        &decode(&clip("cy")),
        "the replay",
    );

    assert_has(&server.cli(&format!("recording delete {0} {0}", recording.id)).ok(), "deleted\n");
    server.cli(&format!("recording fetch {}", recording.id)).fails_with("there is no recording");
    eventually("its folder was gone", || server.path("recordings").read_dir().unwrap().count() == 0);
}

#[test]
fn the_box_takes_a_call_only_if_its_user_is_busy_or_does_not_answer() {
    let server = Server::up();
    ["bob", "cy", "di"]
        .into_iter()
        .for_each(|user| drop(server.cli(&format!("user set sip:{user}@example.com --poc-box")).ok()));
    let bob = answerer(&server, "bob", "");
    call(&server, "one --invite sip:bob@example.com").finish().ok();
    assert_heard_it_all(&server, bob);

    let cy = answerer(&server, "cy", "--manual");
    server.create("two", "--type one-to-one --answer-time 6s");
    call(&server, "two --invite sip:cy@example.com").finish().ok();
    cy.wait_for("missed the call to two");

    let mut di = Peer::new("di", &format!("{QUEUING};fast_setup=1"));
    (di.payload_type, di.audio) = (0, "a=rtpmap:0 PCMU/8000".into());
    di.pre_establish(&server, AnswerMode::Automatic);
    di.send(&Message::StillAlive);
    let ann = call(&server, "three --invite sip:di@example.com");
    di.expect_connect(AckReason::BUSY);
    ann.finish().ok();
    let all = recordings(&server, 2);
    assert_eq!(
        all.iter().map(|recording| recording.mailbox.clone()).collect::<Vec<_>>(),
        [uri("cy"), uri("di")]
    );
    all.iter().for_each(|recording| assert_whole(&server, recording));
}

#[test]
fn a_poc_1_caller_is_greeted_and_only_then_recorded() {
    let server = Server::up();
    server.cli("user set sip:bob@example.com --poc-box").ok();
    server.create("hello", "--type one-to-one");
    let mut ann = Peer::new("ann", "queuing=0");
    ann.audio += ";mode-set=0,1,2";
    let joined = rpc!(
        server,
        join_session,
        JoinSessionRequest { name: "hello", user: &ann.user, offer: ann.offer(), invite: [uri("bob")] }
    );
    ann.accept(joined.unwrap().answer);
    ann.expect_granted(&[]);
    ann.talk(5);
    ann.release();
    ann.expect_idle();
    assert_eq!(ann.expect_taken().address, uri("bob"));
    let greeting = Clip::open(
        concat!(env!("CARGO_MANIFEST_DIR"), "/../crates/recorder/greetings/greeting.amr").as_ref(),
    )
    .unwrap();
    for payload in greeting.encode(&"amr".parse().unwrap()).unwrap() {
        assert_eq!(receive(&ann.media)[12..], payload.data);
    }
    ann.expect_idle();

    ann.take_floor(&[]);
    ann.talk(10);
    ann.release();
    let recording = &recordings(&server, 1)[0];
    assert_eq!((from_duration(recording.duration.unwrap()).as_millis(), &recording.talker), (200, &ann.user));
}

#[test]
fn a_recorded_group_keeps_each_burst_from_its_first_packet_and_a_private_talker_stays_so() {
    let server = Server::up();
    server.cli("group create fleet --type dispatch --record --idle-repeats 0").ok();
    server.cli("group add fleet sip:boss@example.com --role dispatcher").ok();
    server.cli("group add fleet sip:secret@example.com --nick Secret").ok();
    let mut boss = Peer::new("boss", "imp_mb_req=0;multimedia=1");
    boss.join(&server, "fleet").unwrap();
    // The recorder has not answered the call.
    let session = server.show("fleet");
    assert!(session.ringing && session.participants[0].poc_box && session.dispatcher == boss.user);

    let mut secret = Peer::new("secret", QUEUING);
    let joined = rpc!(
        server,
        join_session,
        JoinSessionRequest { name: "fleet", user: &secret.user, offer: secret.offer(), privacy: true }
    );
    secret.accept(joined.unwrap().answer);
    let burst = |peer: &mut Peer, packets| {
        peer.request(talkburst_wire::mbcp::Priority::Normal);
        while !matches!(peer.next(), Message::Granted(_)) {}
        peer.talk(packets);
        peer.release();
        while !matches!(peer.next(), Message::Idle { .. }) {}
    };
    burst(&mut secret, 10);
    burst(&mut boss, 20);
    let all = recordings(&server, 2);
    let facts = all.iter().map(|recording| {
        (&*recording.talker, &*recording.mailbox, from_duration(recording.duration.unwrap()).as_millis())
    });
    assert_eq!(
        facts.collect::<Vec<_>>(),
        [("sip:anonymous-3@anonymous.invalid", "", 200), ("sip:boss@example.com", "", 400)]
    );
    let search =
        |pattern| run(Command::new("grep").args(["-ri", pattern]).arg(server.path("recordings"))).success;
    assert!(search("boss") && !search("secret") && !all[0].file_name.contains("ecret"));
    let page = rpc!(server, recordings.list_recordings, ListRecordingsRequest { page_size: 1u32 }).unwrap();
    let next =
        rpc!(server, recordings.list_recordings, ListRecordingsRequest { page_token: page.next_page_token })
            .unwrap();
    assert_eq!([page.recordings, next.recordings].concat(), all);

    server.cli("group set fleet --record=false").ok();
    assert_eq!(server.show("fleet").participant_count, 2);
    server.cli("group set fleet --record").ok();
    eventually("the recorder was back", || server.show("fleet").participant_count == 3);
    server.cli("session leave fleet --user sip:boss@example.com").ok();
    server.cli("session show fleet").fails_with("there is no session");
}

#[test]
fn each_kind_of_box_answers_for_its_user_and_stores_speech_and_video() {
    stores_speech_and_video(&["--ue", "sip:bob@example.com"], "false");
    stores_speech_and_video(&[], "true");
}

fn stores_speech_and_video(flags: &[&str], has_network_box: &str) {
    let server = Server::separate();
    let _recorder = server.recorder(binary("talkburst-recorder"), flags);
    server.cli(&format!("user set sip:bob@example.com --poc-box={has_network_box}")).ok();
    run(ffmpeg()
        .args("-f lavfi -i testsrc=duration=1:size=160x120:rate=25 -bf 0".split(' '))
        .arg(server.path("in.h264")))
    .ok();
    call(&server, "hello --invite sip:bob@example.com --video in.h264").finish().ok();
    let mut all = recordings(&server, 2);
    all.sort_by_key(|recording| recording.stream.clone());
    assert!(
        all.iter().all(|recording| recording.mailbox == uri("bob") && recording.talker_nick_name == "Ann")
    );
    assert_whole(&server, &all[0]);
    let pictures = |path: PathBuf| run(ffmpeg().arg("-i").arg(path).args(["-f", "framemd5", "-"])).ok();
    assert_eq!(pictures(fetch(&server, &all[1])), pictures(server.path("in.h264")));
    server
        .cli(&format!("recording replay {} hello --user sip:cy@example.com", all[1].id))
        .fails_with("cannot be replayed");
}

#[test]
fn after_kill_9_every_recording_plays_and_the_open_one_lacks_less_than_a_second() {
    let server = Server::separate();
    let mut recorder = server.recorder(binary("talkburst-recorder"), &[]);
    convert(&clip("bob"), "-c:a libopencore_amrnb -b:a 12.2k", &server.path("bob.amr"));
    for (index, (codec, long)) in
        [("pcmu", clip("bob")), ("opus", clip("bob")), ("amr", server.path("bob.amr"))]
            .into_iter()
            .enumerate()
    {
        server.create(codec, &format!("--record --codec {codec}"));
        let (sound, mut options, mut sent) = (Clip::open(&long).unwrap(), JoinOptions::new(uri("ann")), None);
        options.codecs = sound.codecs();
        block_on(async {
            let mut ann = server.client.join(codec, options).await.unwrap();
            ann.talk(&sound, &FloorRequest::default(), |_| {}).await.unwrap();
            let kill = |progress| match progress {
                Progress::Sent(position) if position.as_secs() >= 3 && sent.is_none() => {
                    recorder.process.kill();
                    sent = Some(position);
                }
                _ => {}
            };
            ann.talk(&sound, &FloorRequest::default(), kill).await.unwrap();
        });
        recorder.restart();
        recorder.wait_ready();
        let (all, original) = (recordings(&server, 2 * index + 2), decode(&long));
        let [.., finished, open] = &all[..] else { unreachable!() };
        assert_eq!([finished.state(), open.state()], [State::Complete, State::Interrupted]);
        assert_same_sound(&decode(&fetch(&server, finished)), &original, codec);
        let saved = decode(&fetch(&server, open));
        let lacks = sent.unwrap().as_secs_f32() - saved.len() as f32 / 8000.0;
        assert!(lacks < 1.0 && likeness(&saved, &original) > 0.7, "{codec} lacks {lacks} s");
        assert!(from_duration(open.duration.unwrap()).as_secs() >= 2);
    }
}

#[test]
fn a_full_disk_is_reported_and_disturbs_no_call() {
    let server = Server::separate();
    std::fs::create_dir(server.path("recordings")).unwrap();
    // The recorder alone sees a disk of 64 KiB, which one of these bursts does not fill and two do.
    let mut command = Command::new("unshare");
    command.args([
        "--user",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        "mount -t tmpfs -o size=64k small \"$0\" && exec \"$@\"",
    ]);
    command.arg(server.path("recordings")).arg(binary("talkburst-recorder").get_program());
    let recorder = server.recorder(command, &[]);
    server.create("crew", "--record");
    for _ in 0..2 {
        let bob = server.listen("crew", "bob", 1);
        call(&server, "crew").finish().ok();
        assert_heard_it_all(&server, bob);
    }
    recorder.process.wait_for("No space left on device");
    let warning = server.cli("recording list").stderr;
    assert!(
        warning.starts_with("warning: cannot record \"crew\"") && warning.contains("No space left on device"),
        "{warning}"
    );
    let all = recordings(&server, 2);
    assert_whole(&server, &all[0]);
    assert_eq!(all[1].state(), State::Interrupted);

    server.cli(&format!("recording delete {} {}", all[0].id, all[1].id)).ok();
    call(&server, "crew").finish().ok();
    assert_whole(&server, &recordings(&server, 1)[0]);
    assert_eq!(list(&server).problem, "");
}

#[test]
fn the_oldest_recordings_go_by_size_and_by_age_and_format_1_opens() {
    let server = Server::separate();
    let stay = server.path("recordings/stay-20260101T000000Z-00000001");
    std::fs::create_dir_all(&stay).unwrap();
    std::fs::copy(clip("cy"), stay.join("0001-Ann.wav")).unwrap();
    std::fs::write(stay.join("0001-Ann.wav.json"), include_str!("../fixtures/recording-format-1.json"))
        .unwrap();
    let strangers = [stay.join("notes.txt"), stay.join("0002-Later.wav"), stay.join("0002-Later.wav.json")];
    strangers.iter().for_each(|path| std::fs::write(path, "{\"version\": 2, \"data\": {}}").unwrap());
    let start = |flags: &[&str]| server.recorder(binary("talkburst-recorder"), flags);

    let recorder = start(&["--retention", "100y", "--retention-size", "30K"]);
    recorder.process.wait_for("it has format 2, and this release reads format 1");
    let line = server.cli("recording list").ok().split_whitespace().collect::<Vec<_>>().join(" ");
    assert_has(
        &line,
        "0123456789ab 2026-01-01T00:00:00Z 2.3s hello sip:bob@example.com sip:ann@example.com Ann speech",
    );
    server.create("crew", "--record");
    let [mut ann] = server.peers("crew", QUEUING, ["ann"]);
    ann.take_floor(&[]);
    for _ in 0..10 {
        ann.talk(50);
        ann.expect_nothing();
    }
    ann.release();
    eventually("the older one had gone", || recordings_of(&server) == ["crew"]);
    drop(recorder);

    let _recorder = start(&["--retention", "1ms"]);
    recordings(&server, 0);
    assert!(strangers.iter().all(|path| path.exists()));
}

fn recordings_of(server: &Server) -> Vec<String> {
    list(server).recordings.into_iter().map(|recording| recording.session).collect()
}

#[test]
fn a_message_for_an_absent_user_is_stored_fetched_and_sent_on_later() {
    let server = Server::separate();
    let mut recorder = server.recorder(binary("talkburst-recorder"), &[]);
    server.cli("user set sip:bob@example.com --poc-box").ok();
    // It would pass for one of the box's own files.
    std::fs::write(server.path("orders.json"), "{}").unwrap();
    let sent = server
        .cli("send note --user sip:ann@example.com --invite sip:bob@example.com --floor own orders.json");
    assert_has(&sent.ok(), "sip:bob@example.com  received");
    recordings(&server, 1);
    recorder.restart();
    recorder.wait_ready();
    eventually("the box was back", || server.cli("recording list").success);
    let stored = &recordings(&server, 1)[0];
    assert_eq!(
        [&stored.mailbox, &stored.talker, &stored.stream, &stored.content_type],
        [&uri("bob"), &uri("ann"), "message", "application/json"]
    );
    let fetched = fetch(&server, stored);
    assert!(fetched.to_str().unwrap().ends_with("-orders.json") && std::fs::read(fetched).unwrap() == b"{}");

    // Where messages have a floor, the box waits for it like anyone.
    server.create("crew", "--timer t19=6s");
    let [mut bob, cy] = server.texters("crew", Bound::Alone, ["bob", "cy"]);
    bob.peer.take_floor(&[&cy.peer]);
    server.cli("session leave crew --user sip:cy@example.com").ok();
    let replay = server.spawn(&format!("recording replay {} crew --user sip:box@example.com", stored.id));
    eventually("the box was queued", || {
        server.show("crew").floors.iter().any(|floor| !floor.queue.is_empty())
    });
    bob.peer.release_at_once();
    assert_eq!(bob.peer.expect_taken().address, uri("box"));
    let message = bob.receive();
    assert!(
        content_of(&message) == b"{}"
            && String::from_utf8_lossy(&message).contains("filename=\"orders.json\"")
    );
    bob.peer.expect_idle();
    assert_has(&replay.finish().ok(), "received by 1");
}

#[test]
fn a_ue_box_stores_messages_that_come_over_a_floor() {
    let server = Server::separate();
    let _box = server.recorder(binary("talkburst-recorder"), &["--ue", "sip:bob@example.com"]);
    server.cli("send note --user sip:ann@example.com --privacy --invite sip:bob@example.com --floor own --text hello").ok();
    let stored = &recordings(&server, 1)[0];
    assert!(stored.talker.starts_with("sip:anonymous-") && stored.file_name.ends_with(".txt"), "{stored:?}");
    assert_eq!(std::fs::read(fetch(&server, stored)).unwrap(), b"hello");
}
