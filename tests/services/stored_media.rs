//! Media Streaming Control (7.14) and the retrieval machine (6.4.7), as clients see them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use talkburst_client::StreamId;
use talkburst_client::v1::retrieval::State;

use crate::support::*;

/// A scripted client with a stream for stored sound, and RTSP on a floor of its own.
struct Controller {
    /// Its floor socket is that of the control floor.
    peer: Peer,
    url: String,
    socket: BufReader<TcpStream>,
}

impl Controller {
    /// Joins a session whose retrieval is going on.
    fn join(server: &Server, user: &str) -> Self {
        let (peer, sound) = (Peer::new(user, QUEUING), Peer::new(user, QUEUING).offer());
        let [media, floor] = [&peer.media, &peer.floor].map(|socket| socket.local_addr().unwrap().port());
        let offer = format!(
            "{}m=audio 0 RTP/AVP 0\nm=audio {media} RTP/AVP 8\na=label:1\nm=application 9 TCP rtsp\na=label:2\n\
             m=application {floor} udp TBCP\na=fmtp:TBCP {QUEUING}\na=floorid:0 mstrm:2\n",
            sound.split_once("m=audio").unwrap().0
        );
        let answer =
            rpc!(server, join_session, JoinSessionRequest { name: "crew", user: &peer.user, offer: offer })
                .unwrap()
                .answer;
        peer.floor
            .connect(address_in(&answer.replacen("m=application ", "m=control ", 1), "m=application "))
            .unwrap();
        peer.expect_idle();
        let url = answer.split_once("a=control:").unwrap().1.lines().next().unwrap().to_owned();
        Self { socket: connect(address_in(&answer, "m=application ")), peer, url }
    }

    /// Returns the response, which must have this status.
    #[track_caller]
    fn ask(&mut self, method: &str, headers: &str, status: u16) -> String {
        write!(self.socket.get_mut(), "{method} {} RTSP/1.0\r\nCSeq: 7\r\n{headers}\r\n", self.url).unwrap();
        let mut response = String::new();
        while !response.ends_with("\r\n\r\n") {
            assert!(self.socket.read_line(&mut response).unwrap() > 0, "the connection was closed");
        }
        let length = header_of(&response, "Content-Length").map_or(0, |length| length.parse().unwrap());
        (&mut self.socket).take(length).read_to_string(&mut response).unwrap();
        assert!(
            response.starts_with(&format!("RTSP/1.0 {status} ")) && response.contains("CSeq: 7"),
            "{response}"
        );
        response
    }

    #[track_caller]
    fn set_up(mut self) -> Self {
        self.ask("SETUP", "Transport: RTP/AVP;unicast\r\n", 200);
        self
    }
}

/// A session in which a camera waits for PLAY.
fn paused(flags: &str) -> (Server, ContentServer, Audience) {
    let camera = ContentServer::camera();
    let server = Server::up_with(&["--emcs-allow", &camera.address.to_string()]);
    server.create("crew", flags);
    let audience = Audience::join(&server, "crew", "cy");
    let started = rpc!(
        server,
        start_retrieval,
        StartRetrievalRequest { name: "crew", url: camera.url("rtsp", "/gate") }
    )
    .unwrap();
    assert_eq!((started.state(), &started.streams[..]), (State::Paused, &["audio".to_owned()][..]));
    (server, camera, audience)
}

#[test]
fn c_11_rtsp_is_set_up_freely_and_play_and_pause_need_the_control_floor() {
    let (server, camera, audience) = paused("--timer t24=6s");
    let [mut ann, mut bob] = ["ann", "bob"].map(|user| Controller::join(&server, user));
    assert_has(&ann.ask("OPTIONS", "", 200), "PAUSE");
    let description = ann.ask("DESCRIBE", "", 200);
    assert_has(&description, "a=range:npt=now-\r\nm=audio 0 RTP/AVP 8\r\na=rtpmap:8 PCMA/8000\r\n");
    ann.ask("PLAY", "", 455);
    ann.ask("RECORD", "", 501);
    (ann, bob) = (ann.set_up(), bob.set_up());

    ann.peer.take_floor(&[&bob.peer]);
    assert_has(&ann.ask("PLAY", "Range: npt=0-\r\n", 200), "Range: npt=0.0");
    assert_eq!(receive(&bob.peer.media)[12..], [0x55; 160]);
    assert_eq!(audience.hears(StreamId::AUDIO, 5)[0].payload, [0x55; 160]);
    assert_eq!(audience.talkers().last().unwrap(), &camera.url("rtsp", "/gate"));

    bob.ask("PAUSE", "", 200);
    bob.peer.expect_revoke(3);
    audience.hears(StreamId::AUDIO, 10);
    assert!(camera.requests("PAUSE").is_empty());
    assert_has(&ann.ask("PLAY", "Range: npt=30-\r\n", 457), "live media");
    ann.ask("PAUSE", "", 200);
    assert_eq!(
        (camera.requests("PAUSE").len(), server.show("crew").retrieval.unwrap().state()),
        (1, State::Paused)
    );
    ann.peer.release_at_once();
    ann.peer.expect_idle();

    ann.ask("TEARDOWN", "", 200);
    assert!(server.show("crew").retrieval.is_some());
    bob.ask("TEARDOWN", "", 200);
    assert_nothing_is_retrieved(&server);
    eventually("the camera was told", || camera.requests("TEARDOWN").len() == 1);
}

#[test]
fn t24_frees_an_unused_control_floor_and_t25_revokes_one_that_is_kept() {
    let (server, _camera, _audience) = paused("--timer t24=2s --timer t25=3s");
    let mut ann = Controller::join(&server, "ann").set_up();
    ann.peer.take_floor(&[]);
    ann.peer.expect_idle();
    assert_eq!(ann.peer.take_floor(&[]).stop_talking, 3);
    ann.ask("PLAY", "", 200);
    ann.peer.expect_revoke(5);

    // The server ends the connection with the retrieval.
    assert!(rpc!(server, stop_retrieval, StopRetrievalRequest { name: "crew" }).unwrap().stopped);
    assert_eq!(ann.socket.fill_buf().unwrap(), b"");
    assert_nothing_is_retrieved(&server);
    assert!(!rpc!(server, stop_retrieval, StopRetrievalRequest { name: "crew" }).unwrap().stopped);
}

#[test]
fn a_retrieval_is_one_at_a_time_goes_on_beside_speech_and_ends_with_its_audience() {
    let (server, camera, audience) = paused("");
    let start = |url: String| {
        rpc!(server, start_retrieval, StartRetrievalRequest { name: "crew", url: url, play: true })
    };
    assert_eq!(start(camera.url("rtsp", "/gate")).unwrap().state(), State::Paused);
    assert_has(start(camera.url("rtsp", "/yard")).unwrap_err().message(), "/gate is being played there");
    assert_eq!(camera.connections(), 1);

    let floor = server.show("crew").floors.into_iter().find(|floor| floor.talker.is_some()).unwrap();
    rpc!(server, revoke_floor, RevokeFloorRequest { name: "crew", floor: floor.id, burst: floor.burst })
        .unwrap();
    assert_nothing_is_retrieved(&server);
    assert_eq!(start(camera.url("rtsp", "/yard")).unwrap().state(), State::Playing);
    let [mut ann] = server.peers("crew", QUEUING, ["ann"]);
    ann.take_floor(&[]);
    ann.talk(3);
    eventually("speech was heard too", || audience.media(StreamId::SPEECH).len() == 3);
    audience.hears(StreamId::AUDIO, 5);

    server.cli("session leave crew --user sip:cy@example.com").ok();
    assert_nothing_is_retrieved(&server);
    assert_has(start(camera.url("rtsp", "/yard")).unwrap_err().message(), "no participant takes PCMA/8000");
    assert_nothing_is_retrieved(&server);
}

fn frames(path: &std::path::Path) -> Vec<String> {
    let finished =
        run(ffmpeg().arg("-i").arg(path).args(["-an", "-fps_mode", "passthrough", "-f", "framemd5", "-"]));
    assert_eq!(finished.stderr, "");
    finished
        .ok()
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.rsplit(' ').next().unwrap().to_owned())
        .collect()
}

/// GStreamer's RTSP server with 6 s of speech and H.264, behind Digest authentication. Returns its URL too.
fn gstreamer(server: &Server) -> (Running, String) {
    let film = server.path("film.mkv");
    let flags = "-f lavfi -i testsrc2=s=320x240:r=25 -t 6 -c:v libx264 -bf 0 -g 25 -pix_fmt yuv420p -c:a pcm_alaw -ar 8000 -ac 1";
    run(ffmpeg().args(["-stream_loop", "-1", "-i"]).arg(clip("ann")).args(flags.split(' ')).arg(&film)).ok();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/peers/rtsp_server.py");
    let peer =
        Running::start(Command::new("/usr/bin/python3").arg(script).arg(&film).args(["viewer", "p@ss:word"]));
    peer.wait_for("serving");
    let address = peer.printed().split(' ').next().unwrap().to_owned();
    (peer, format!("rtsp://viewer:p%40ss%3Aword@{address}/film"))
}

#[test]
fn gstreamer_plays_sound_and_h264_to_three_clients_over_tcp_and_udp() {
    for transport in [&[][..], &["--emcs-udp"]] {
        let server = Server::separate();
        let (_peer, url) = gstreamer(&server);
        let emcs = server.emcs(
            &[&["--emcs-allow", url.split(['@', '/']).nth(3).unwrap(), "--log", "debug"], transport].concat(),
        );
        server.create("crew", "");
        let listeners = ["ann", "bob", "cy"].map(|user| (user, server.listen("crew", user, 2)));
        let played = server.cli(&format!("play crew {url}"));
        assert!(played.success && played.stdout.contains("/film has been played to its end"), "{played:#?}");
        let mut printed = played.stderr
            + &played.stdout
            + &emcs.process.printed()
            + &server.services[CONTROLLING].process.printed();
        let (pictures, sound) = (frames(&server.path("film.mkv")), decode(&server.path("film.mkv")));
        for (user, listener) in listeners {
            listener.wait_for(".h264");
            listener.wait_for(".wav");
            printed += &listener.printed();
            assert_eq!(frames(&server.path(user).join("0001-film.h264")), pictures, "{user}");
            assert_same_sound(&decode(&server.path(user).join("0001-film.wav")), &sound, user);
        }
        assert!(!printed.contains("viewer") && !printed.contains("word"), "{printed}");
        assert_nothing_is_retrieved(&server);
    }
}

#[test]
fn gstreamer_is_paused_only_with_the_floor_and_play_resumes_seeks_and_stops_it() {
    let server = Server::separate();
    let (_peer, url) = gstreamer(&server);
    let _emcs = server.emcs(&["--emcs-allow", url.split(['@', '/']).nth(3).unwrap()]);
    server.create("crew", "");
    server
        .cli(&format!("play crew {}", url.replace("p%40ss", "guess")))
        .fails_with("refuses the user or the password");
    server.cli("play crew").fails_with("nothing is being played");
    let (audience, mut ann) =
        (Audience::join(&server, "crew", "cy"), server.spawn(&format!("play crew {url} --paused --tls")));
    ann.wait_for("is paused at 0:00 of 0:06");
    let mut intruder = Controller::join(&server, "ed").set_up();
    ann.type_line("resume");
    intruder.peer.expect_taken();
    intruder.peer.expect_idle();

    intruder.ask("PAUSE", "", 200);
    intruder.peer.expect_revoke(3);
    audience.hears(StreamId::VIDEO, 10);
    assert_eq!(server.show("crew").retrieval.unwrap().state(), State::Playing);

    let mut bob = server.spawn("play crew --user sip:bob@example.com");
    bob.type_line("pause");
    eventually("it was paused", || server.show("crew").retrieval.unwrap().state() == State::Paused);
    std::thread::sleep(std::time::Duration::from_millis(500));
    let before = audience.media(StreamId::VIDEO).len();
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(audience.media(StreamId::VIDEO).len(), before);
    bob.type_line("seek 1:00");
    bob.wait_for("past the end");
    bob.type_line("seek 1");
    audience.hears(StreamId::VIDEO, 10);
    ann.wait_for("is playing at 0:01");
    bob.type_line("stop");
    [ann, bob].into_iter().for_each(|player| assert_has(&player.finish().ok(), "/film was stopped"));
    assert_nothing_is_retrieved(&server);
}
