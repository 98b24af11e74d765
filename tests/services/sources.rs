//! The EMCS service and content servers: their quirks, their failures, and the allow-list.

use std::process::Command;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use talkburst_client::{StreamId, v1};
use tonic::{Code, Status};

use crate::support::*;

/// A session with one listener, on a server that may contact these.
fn allowing(sources: &[&ContentServer], flags: &[&str]) -> (Server, Audience) {
    let list: Vec<String> = sources.iter().map(|source| source.address.to_string()).collect();
    let server = Server::up_with(&[&["--emcs-allow", &list.join(",")], flags].concat());
    server.create("crew", "");
    let audience = Audience::join(&server, "crew", "cy");
    (server, audience)
}

fn start(server: &Server, url: &str) -> Result<v1::Retrieval, Status> {
    rpc!(server, start_retrieval, StartRetrievalRequest { name: "crew", url: url, play: true })
}

fn stop(server: &Server) {
    assert!(rpc!(server, stop_retrieval, StopRetrievalRequest { name: "crew" }).unwrap().stopped);
}

fn target(request: &str) -> &str {
    request.split(' ').nth(1).unwrap()
}

#[test]
fn a_camera_with_loose_headers_and_sdp_is_understood() {
    // No Content-Type, `Cseq`, a base with a query and no slash, an origin that is no address, a space after rtpmap,
    // start codes in the parameter sets, PCMU numbered 8, channels of its own, and a space in ssrc.
    let sdp = "v=0\no=- 7 7 IN IP4 a.b.c.d\ns=Door\ne=NONE\nt=0 0\na=range:npt=now-\na=control:*\n\
        m=video 0 RTP/AVP 99\na=rtpmap:99 H264/90000 \na=framerate:0S\na=control:eye\n\
        a=fmtp:99 profile-level-id=1234567; packetization-mode=1; sprop-parameter-sets=Z0IAHgAAAAE=,aM48gAAAAAE=\n\
        m=audio 0 RTP/AVP 8\na=control:ear\na=rtpmap:8 PCMU/8000/1\na=fmtp:8 vad=no\n\
        m=audio 0 RTP/AVP 0\na=control:mouth\na=sendonly\nm=application 0 RTP/AVP 107\na=rtpmap:107 vnd.onvif.metadata/90000\n";
    let key_frame = [&[0x65, 0x88][..], &[3; 5000]].concat();
    let camera = ContentServer::start(
        vec![(6, 99, key_frame.clone()), (4, 8, vec![9; 2400])],
        move |request| {
            let transport = |channels| {
                format!(
                    "Session: 1f2e; timeout=60\nTransport: RTP/AVP/TCP;unicast;interleaved={channels};ssrc= abc1234\n"
                )
            };
            let response = match request.split(' ').next().unwrap() {
                "OPTIONS" => rtsp(request, "501 Not Implemented", "", ""),
                "DESCRIBE" => rtsp(
                    request,
                    "200 OK",
                    "Content-Base: rtsp://door.invalid:5050/live?channel=1&kind=0\n",
                    sdp,
                ),
                "SETUP" => rtsp(
                    request,
                    "200 OK",
                    &transport(if target(request).ends_with("eye") { "6-7" } else { "4-5" }),
                    "",
                ),
                _ => rtsp(
                    request,
                    "200 OK",
                    "Range: npt=now-\nSession: 1f2e; timeout=120\nRTP-Info: url=x;seq=9;rtptime=1\n",
                    "",
                ),
            };
            String::from_utf8(response).unwrap().replace("CSeq", "Cseq").into_bytes()
        },
    );
    let (server, audience) = allowing(&[&camera], &[]);
    assert_eq!(start(&server, &camera.url("rtsp", "/live")).unwrap().duration, None);
    let (sound, pictures) = (audience.hears(StreamId::AUDIO, 6), audience.hears(StreamId::VIDEO, 14));
    assert_eq!(
        (sound[0].codec.name(), sound[..3].iter().map(|media| media.payload.len()).sum()),
        ("PCMU", 2400)
    );
    assert_eq!(
        [&pictures[0].payload[..], &pictures[1].payload],
        [[0x67, 0x42, 0, 0x1e], [0x68, 0xce, 0x3c, 0x80]]
    );
    let fragments = &pictures[2..7];
    assert_eq!(
        fragments.iter().flat_map(|media| &media.payload[2..]).copied().collect::<Vec<_>>(),
        key_frame[1..]
    );
    assert_eq!(
        fragments.iter().map(|media| media.header.marker).collect::<Vec<_>>(),
        [false, false, false, false, true]
    );

    let base = "rtsp://door.invalid:5050/live?channel=1&kind=0";
    assert_eq!(
        camera.requests("SETUP").iter().map(|request| target(request)).collect::<Vec<_>>(),
        [format!("{base}/eye"), format!("{base}/ear")]
    );
    let play = &camera.requests("PLAY")[0];
    assert_eq!((target(play), header_of(play, "Session")), (base, Some("1f2e")));
}

#[test]
fn codecs_that_nobody_takes_are_left_out_or_named() {
    let video = "m=video 0 RTP/AVP 98\na=rtpmap:98 H265/90000\na=fmtp:98 profile-id=1\na=control:trackID=0\na=recvonly\n";
    let aac = "m=audio 0 RTP/AVP 97\nb=AS:64\na=rtpmap:97 MPEG4-GENERIC/16000/1\na=fmtp:97 mode=AAC-hbr; config=1408\na=control:trackID=1\n";
    let camera = ContentServer::start(vec![(0, 98, vec![2; 900]), (2, 8, vec![1; 160])], move |request| {
        // The first has no rtpmap.
        let sound =
            if target(request).contains("/aac") { aac } else { "m=audio 0 RTP/AVP 8\na=control:trackID=1\n" };
        match request.starts_with("DESCRIBE") {
            true => rtsp(
                request,
                "200 OK",
                &format!("Content-Base: {}/\n", target(request)),
                &format!("v=0\na=range:npt=0-\n{video}{sound}"),
            ),
            false => usual(request, ""),
        }
    });
    let (server, audience) = allowing(&[&camera], &[]);
    let started = start(&server, &camera.url("rtsp", "/cam?channel=2")).unwrap();
    assert_eq!(
        (started.url, started.unused_codecs),
        (camera.url("rtsp", "/cam"), vec!["H265/90000".to_owned()])
    );
    assert_eq!(audience.hears(StreamId::AUDIO, 5)[0].codec.name(), "PCMA");
    assert!(audience.media(StreamId::VIDEO).is_empty());
    assert_eq!(target(&camera.requests("SETUP")[0]), camera.url("rtsp", "/cam?channel=2/trackID=0"));
    stop(&server);
    assert_eq!(
        start(&server, &camera.url("rtsp", "/aac")).unwrap_err().message(),
        "no participant takes MPEG4-GENERIC/16000 or H265/90000"
    );
    assert_nothing_is_retrieved(&server);
}

#[test]
fn playback_outlasts_a_camera_that_refuses_the_keep_alive_which_it_advertised() {
    const TIMEOUT: Duration = Duration::from_secs(15);
    static SIGNS_OF_LIFE: Mutex<Vec<Instant>> = Mutex::new(Vec::new());
    let camera = ContentServer::start(pcma(), |request| {
        if request.starts_with("GET_PARAMETER") {
            return b"RTSP/1.0 400 Bad Request\r\nCSeq: 0\r\n\r\n".to_vec();
        }
        SIGNS_OF_LIFE.lock().unwrap().push(Instant::now());
        String::from_utf8(usual(request, PCMA_ONLY)).unwrap().replace("4711", "4711;timeout=15").into_bytes()
    });
    let (server, audience) = allowing(&[&camera], &[]);
    let (began, _) = (Instant::now(), start(&server, &camera.url("rtsp", "/")).unwrap());
    while began.elapsed() < 3 * TIMEOUT {
        audience.hears(StreamId::AUDIO, 50);
        if SIGNS_OF_LIFE.lock().unwrap().last().unwrap().elapsed() > TIMEOUT {
            camera.die();
        }
    }
    assert_eq!(camera.requests("GET_PARAMETER").len(), 1);
    assert!(
        camera
            .requests("OPTIONS")
            .iter()
            .filter(|request| header_of(request, "Session") == Some("4711"))
            .count()
            >= 4
    );
}

#[test]
fn a_camera_that_cannot_pause_is_muted_and_one_without_tcp_is_asked_for_udp() {
    let camera = ContentServer::start(pcma(), |request| match request.split(' ').next().unwrap() {
        "PAUSE" if target(request).contains("/deaf") => Vec::new(),
        "PAUSE" => rtsp(request, "551 Option not supported", "", ""),
        "SETUP" if target(request).contains("/udp") && request.contains("/TCP") => {
            rtsp(request, "461 Unsupported Transport", "", "")
        }
        _ => usual(request, PCMA_ONLY),
    });
    let (server, audience) = allowing(&[&camera], &[]);
    for path in ["/live", "/deaf"] {
        let mut player = server.spawn(&format!("play crew {}", camera.url("rtsp", path)));
        audience.hears(StreamId::AUDIO, 5);
        player.type_line("pause");
        eventually("it was paused", || player.printed().matches("is paused").count() == 2);
        std::thread::sleep(Duration::from_millis(500));
        let before = audience.media(StreamId::AUDIO).len();
        std::thread::sleep(Duration::from_millis(500));
        assert_eq!(audience.media(StreamId::AUDIO).len(), before);
        player.type_line("resume");
        let heard = audience.hears(StreamId::AUDIO, 5);
        assert!(
            heard[before - 1..]
                .windows(2)
                .all(|pair| pair[1].header.sequence == pair[0].header.sequence.next())
        );
        player.type_line("quit");
        player.finish().ok();
        assert_nothing_is_retrieved(&server);
    }

    camera.stall();
    start(&server, &camera.url("rtsp", "/udp")).unwrap();
    camera.stall();
    let setup = camera.requests("SETUP").pop().unwrap();
    let port: u16 = setup.split_once("client_port=").unwrap().1.split('-').next().unwrap().parse().unwrap();
    // Only the camera's own address is heard.
    for (from, octet) in [(own_ip(), 1), (camera.address.ip(), 2)] {
        let packet = [&[0x80, 8, 0, octet, 0, 0, 0, 0, 0, 0, 0, 1][..], &[octet; 160]].concat();
        std::net::UdpSocket::bind((from, 0)).unwrap().send_to(&packet, ("127.0.0.1", port)).unwrap();
    }
    let fillings =
        || audience.media(StreamId::AUDIO).iter().map(|media| media.payload[0]).collect::<Vec<_>>();
    eventually("the camera's packet came", || fillings().contains(&2));
    assert!(!fillings().contains(&1));
}

#[test]
fn a_source_that_is_missing_refuses_stalls_or_dies_is_named_and_frees_both_floors() {
    let camera = ContentServer::start(pcma(), |request| {
        match (request.split(' ').next().unwrap(), target(request).split('/').nth(3).unwrap()) {
            ("DESCRIBE", "missing") => rtsp(request, "404 Not Found", "", ""),
            ("DESCRIBE", "locked") => {
                rtsp(request, "401 Unauthorized", "WWW-Authenticate: Basic realm=\"door\"\n", "")
            }
            ("DESCRIBE", "empty") => usual(request, "v=0\n"),
            ("DESCRIBE", "mute") => Vec::new(),
            ("DESCRIBE", "web") => b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec(),
            ("DESCRIBE", "endless") => rtsp(request, "200 OK", "Content-Length: 9999999\n", ""),
            ("SETUP", "full") => rtsp(request, "453 Not Enough Bandwidth", "", ""),
            ("PLAY", "broken") => rtsp(request, "500 Internal Server Error", "", ""),
            _ => usual(request, PCMA_ONLY),
        }
    });
    let closed = free_address(camera.address.ip());
    let server =
        Server::up_with(&["--emcs-allow", &format!("{},{closed}", camera.address), "--emcs-timeout", "2s"]);
    server.create("crew", "");
    let audience = Audience::join(&server, "crew", "cy");
    server.cli(&format!("play crew rtsp://{closed}/gone")).fails_with("/gone: Connection refused");
    server.cli("play crew ftp://site.invalid/a").fails_with("it must start with rtsp://");
    let causes = [
        ("missing", "no such media (404)"),
        ("locked", "asks for a user and a password"),
        ("empty", "neither sound nor video"),
        ("mute", "has sent nothing for 2s"),
        ("web", "not RTSP"),
        ("endless", "more than 8192 octets of headers or 65536 of body"),
        ("full", "status 453"),
        ("broken", "status 500"),
    ];
    for (path, cause) in causes {
        server.cli(&format!("play crew {}", camera.url("rtsp", &format!("/{path}")))).fails_with(cause);
        assert_nothing_is_retrieved(&server);
    }
    let ends: [(fn(&ContentServer), _); 2] = [
        (ContentServer::stall, "has sent nothing for 2s"),
        (ContentServer::die, "has closed the connection"),
    ];
    for (end, cause) in ends {
        let player = server.spawn(&format!("play crew {}", camera.url("rtsp", "/fine")));
        player.wait_for("is playing");
        audience.hears(StreamId::AUDIO, 5);
        assert_eq!(server.show("crew").floors.len(), 3);
        end(&camera);
        player.finish().fails_with(cause);
        assert_nothing_is_retrieved(&server);
    }
}

#[test]
fn a_retrieval_is_cleared_away_when_the_emcs_service_or_its_owner_dies() {
    let (camera, mut server) = (ContentServer::camera(), Server::separate());
    server.create("crew", "");
    let (audience, url) = (Audience::join(&server, "crew", "cy"), camera.url("rtsp", "/gate"));
    server.cli(&format!("play crew {url}")).fails_with("cannot reach the EMCS service");
    let mut emcs = server.emcs(&["--emcs-allow", &camera.address.to_string()]);
    let player = server.spawn(&format!("play crew {url}"));
    audience.hears(StreamId::AUDIO, 5);
    emcs.restart();
    player.finish().fails_with("EMCS service");
    assert_nothing_is_retrieved(&server);

    emcs.wait_ready();
    start(&server, &url).unwrap();
    server.services[CONTROLLING].restart();
    server.wait_ready();
    eventually("the API was back", || server.cli("session show crew").success);
    assert_nothing_is_retrieved(&server);
    eventually("the camera was told", || camera.requests("TEARDOWN").len() == 1);
}

#[test]
fn only_hosts_on_the_allow_list_are_contacted_and_credentials_stay_with_their_host() {
    let (forbidden, camera) = (
        ContentServer::camera(),
        ContentServer::start(pcma(), |request| match header_of(request, "Authorization") {
            // "admin:hunter2".
            Some("Basic YWRtaW46aHVudGVyMg==") => usual(request, PCMA_ONLY),
            _ => rtsp(request, "401 Unauthorized", "WWW-Authenticate: Basic realm=\"door\"\n", ""),
        }),
    );
    let (to_forbidden, to_camera) = (forbidden.address, camera.address);
    let portal = ContentServer::start(Vec::new(), move |request| {
        let to = |scheme| match target(request).rsplit('/').next().unwrap() {
            "out" => format!("Location: {scheme}://{to_forbidden}/\n"),
            "round" => "Location: /round\n".to_owned(),
            "file" => "Location: file:///dev/null\n".to_owned(),
            _ => format!("Location: {scheme}://{to_camera}/\n"),
        };
        if request.starts_with("GET") {
            http("302 Found", &to("http"), b"")
        } else {
            rtsp(request, "302 Moved", &to("rtsp"), "")
        }
    });

    let by_default = Server::up();
    by_default.create("crew", "");
    assert_eq!(start(&by_default, &forbidden.url("rtsp", "/")).unwrap_err().code(), Code::PermissionDenied);
    // The name is on the list, and the address that it has is not.
    let local = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let named = format!("localhost:{}", local.local_addr().unwrap().port());
    let (server, audience) = allowing(&[&camera, &portal], &["--emcs-allow", &named, "--log", "debug"]);
    assert_has(
        start(&server, &format!("http://{named}/a.wav")).unwrap_err().message(),
        "a name admits only public addresses",
    );
    assert!(local.set_nonblocking(true).and(local.accept()).is_err());
    for scheme in ["rtsp", "http"] {
        for url in [forbidden.url(scheme, "/"), portal.url(scheme, "/out")] {
            assert_eq!(start(&server, &url).unwrap_err().code(), Code::PermissionDenied, "{url}");
        }
        assert_has(start(&server, &portal.url(scheme, "/round")).unwrap_err().message(), "more than 5 times");
        assert_has(
            start(&server, &portal.url(scheme, "/file")).unwrap_err().message(),
            "a URL that cannot be used",
        );
    }
    assert_eq!(forbidden.connections(), 0);

    let refusal =
        start(&server, &format!("rtsp://admin:hunter2@{}/in?key=hunter2", portal.address)).unwrap_err();
    assert_eq!(
        refusal.message(),
        portal.url("rtsp", "/in: the server asks for a user and a password; put them in the URL")
    );
    let watch = server.spawn("session watch crew --json");
    watch.wait_for("snapshot");
    let started =
        start(&server, &format!("rtsp://admin:hunter2@{to_camera}/door/password=hunter2?key=hunter2"))
            .unwrap();
    audience.hears(StreamId::AUDIO, 5);
    assert_eq!([&started.url, audience.talkers().last().unwrap()], [&camera.url("rtsp", "/door"); 2]);
    watch.wait_for("STATE_PLAYING");
    let seen = [
        watch.printed(),
        server.cli("session show crew --json").ok(),
        server.services[0].process.printed(),
        refusal.message().to_owned(),
    ]
    .concat();
    assert!(!seen.contains("hunter2") && !seen.contains("admin"), "{seen}");
    assert!(camera.requests("").iter().all(|request| !target(request).contains("admin")));
}

#[test]
fn a_sound_file_is_played_over_http_in_the_sessions_codec_and_from_any_position() {
    let file = std::fs::read(clip("ann")).unwrap();
    let site = ContentServer::start(Vec::new(), move |request| match target(request) {
        "/old" => http("301 Moved", "Location: /notice.wav\n", b""),
        "/notice.wav" => http("200 OK", "", &file),
        "/cut" => http("200 OK", "", &file)[..1000].to_vec(),
        _ => http("200 OK", "", b"<html>"),
    });
    let server = Server::up_with(&["--emcs-allow", &site.address.to_string(), "--emcs-timeout", "2s"]);
    server.create("crew", "--codec pcmu");
    server
        .cli(&format!("play crew {}", site.url("http", "/page")))
        .fails_with("/page: it is not a WAV, Opus or AMR file");
    server.cli(&format!("play crew {}", site.url("http", "/cut"))).fails_with("has sent nothing for 2s");
    let (original, audience) = (decode(&clip("ann")), Audience::join(&server, "crew", "cy"));
    for (user, from) in [("bob", 0), ("di", 1)] {
        let (listener, began) = (server.listen("crew", user, 1), Instant::now());
        assert_has(
            &server.cli(&format!("play crew {} --from {from}", site.url("http", "/old"))).ok(),
            "played to its end",
        );
        // However slow the machine, pacing makes it take this long at least.
        assert!(began.elapsed().as_secs_f64() > (original.len() / 8000 - from) as f64);
        listener.finish().ok();
        assert_same_sound(&decode(&server.path(user).join("0001-old.wav")), &original[from * 8000..], user);
    }
    assert_eq!(audience.media(StreamId::AUDIO)[0].codec.name(), "PCMU");
}

#[test]
fn https_needs_a_certificate_that_is_trusted() {
    let (folder, address) = (tempfile::TempDir::new().unwrap(), free_address(own_ip()));
    let openssl =
        |words: &str| Running::start(Command::new("openssl").args(words.split(' ')).current_dir(&folder));
    let ip = address.split(':').next().unwrap();
    let subject = format!("-subj /CN=site -addext subjectAltName=IP:{ip} -addext basicConstraints=CA:FALSE");
    openssl(&format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out site.pem {subject}"
    ))
    .finish()
    .ok();
    std::fs::write(folder.path().join("a.wav"), http("200 OK", "", &std::fs::read(clip("cy")).unwrap()))
        .unwrap();
    let site = openssl(&format!("s_server -HTTP -accept {address} -cert site.pem -key key.pem"));
    site.wait_for("ACCEPT");
    let (url, ca) = (format!("https://{address}/a.wav"), folder.path().join("site.pem"));
    for trusts in [false, true] {
        let server = Server::up_with(
            &["--emcs-allow", &address, "--emcs-ca", ca.to_str().unwrap()][..if trusts { 4 } else { 2 }],
        );
        server.create("crew", "");
        let audience = Audience::join(&server, "crew", "cy");
        match start(&server, &url) {
            Ok(_) => assert!(trusts && audience.hears(StreamId::AUDIO, 5)[0].codec.name() == "OPUS"),
            Err(status) => {
                assert!(!trusts && status.message().contains("invalid peer certificate"), "{status}")
            }
        }
    }
}

#[test]
fn a_player_that_leaves_while_its_source_opens_or_before_setup_leaves_nothing_behind() {
    let (mute, camera) = (ContentServer::start(Vec::new(), |_| Vec::new()), ContentServer::camera());
    let (server, audience) = allowing(&[&mute, &camera], &["--emcs-timeout", "60s"]);
    let player = server.spawn(&format!("play crew {}", mute.url("http", "/slow.wav")));
    eventually("it was asked for", || mute.requests("GET").len() == 1);
    player.terminate();
    eventually("the fetch was given up", || server.services[0].metric("talkburst_emcs_retrievals", "") == 0);

    let (_ann, url) = (server.peers("crew", QUEUING, ["ann"]), camera.url("rtsp", "/gate"));
    rpc!(server, start_retrieval, StartRetrievalRequest { name: "crew", url: &url, user: uri("ann") })
        .unwrap();
    server.cli("session leave crew --user sip:ann@example.com").ok();
    assert_nothing_is_retrieved(&server);
    start(&server, &url).unwrap();
    audience.hears(StreamId::AUDIO, 5);
}

#[test]
fn a_late_listener_knows_whose_sound_and_picture_it_gets() {
    let sdp = format!("{PCMA_ONLY}m=video 0 RTP/AVP 96\na=rtpmap:96 H264/90000\n");
    let camera = ContentServer::start(vec![(0, 96, vec![0x67, 1]), (2, 8, vec![1; 160])], move |request| {
        usual(request, &sdp)
    });
    let (server, _audience) = allowing(&[&camera], &[]);
    start(&server, &camera.url("rtsp", "/gate")).unwrap();
    let _bob = server.listen("crew", "bob", 2);
    let names = || {
        server
            .path("bob")
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect::<Vec<_>>()
    };
    eventually("both were being saved", || names().len() == 2);
    assert!(names().iter().all(|name| name.contains("-gate.")), "{:?}", names());
}
