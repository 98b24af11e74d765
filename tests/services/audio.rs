//! Files into `talk`, and out of `listen` and ffmpeg.

use std::time::Duration;

use audio_codec_algorithms::decode_ulaw;
use talkburst_client::Clip;
use talkburst_wire::mbcp::Priority;
use talkburst_wire::{PayloadType, SequenceNumber, rtp};

use crate::support::*;

/// Each codec's name, its rtpmap, and how ffmpeg makes a file that is sent in it.
const CODECS: [(&str, &str, &str, &str); 5] = [
    ("pcmu", "PCMU/8000", "in.wav", "-ar 44100 -ac 2"),
    ("pcma", "PCMA/8000", "in.wav", "-ar 16000 -c:a pcm_s24le"),
    ("opus", "opus/48000/2", "in.wav", "-ar 22050 -c:a pcm_f32le"),
    ("amr", "AMR/8000", "in.amr", "-c:a libopencore_amrnb -b:a 12200"),
    ("amr-wb", "AMR-WB/16000", "in.amr", "-ar 16000 -c:a libvo_amrwbenc -b:a 23850"),
];

#[test]
fn another_sound_is_not_alike() {
    assert!(likeness(&decode(&clip("ann")), &decode(&clip("cy"))) < 0.2);
}

#[test]
fn a_file_given_to_talk_comes_out_of_listen() {
    let server = Server::separate();
    let other_framing = [
        ("amr;octet-align=0", "", "in.amr", "-c:a libopencore_amrnb -b:a 4750 -dtx 1"),
        ("amr-wb;octet-align=0", "", "in.amr", "-ar 16000 -c:a libvo_amrwbenc -b:a 12650 -dtx 1"),
    ];
    std::thread::scope(|scope| {
        for (index, (codec, _, file, flags)) in CODECS.into_iter().chain(other_framing).enumerate() {
            let server = &server;
            scope.spawn(move || {
                let (session, file, bob) =
                    (format!("s{index}"), format!("{index}{file}"), format!("bob{index}"));
                convert(&clip("cy"), flags, &server.path(&file));
                server.create(&session, "");
                let listener = server.listen(&session, &bob, 1);
                server
                    .cli(&format!(
                        "talk {session} --user sip:ann@example.com --nick Ann --codec {codec} {file}"
                    ))
                    .ok();
                let printed = listener.finish().ok();
                assert_has(&printed, "packets, 0 lost");
                let heard = server.path(printed.split(' ').next().unwrap());
                assert_eq!(heard.file_stem().unwrap(), "0001-Ann");
                if codec.starts_with("amr") {
                    assert!(
                        std::fs::read(heard).unwrap() == std::fs::read(server.path(&file)).unwrap(),
                        "{codec}"
                    );
                } else {
                    assert_same_sound(&decode(&heard), &decode(&clip("cy")), codec);
                }
                assert_eq!(server.show(&session).participant_count, 0);
            });
        }
    });
}

#[test]
fn ffmpeg_joined_by_sdp_decodes_each_codec() {
    let server = Server::up();
    for (codec, rtpmap, file, flags) in CODECS {
        convert(&clip("cy"), flags, &server.path(file));
        server.create(codec, "");
        let port: u16 = talkburst_load::free_ports(2).unwrap().split('-').next().unwrap().parse().unwrap();
        let offer = format!(
            "v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\nm=audio {port} RTP/AVP 111\na=rtpmap:111 {rtpmap}\n{}",
            if codec.starts_with("amr") { "a=fmtp:111 octet-align=1\n" } else { "" }
        );
        std::fs::write(server.path("offer.sdp"), offer).unwrap();
        server.cli(&format!("session join {codec} --user sip:ffmpeg@example.com --offer offer.sdp")).ok();
        let flags = "-protocol_whitelist file,udp,rtp -localaddr 127.0.0.1 -analyzeduration 1 -i offer.sdp -t 2 heard.wav";
        let receiver = Running::start(ffmpeg().args(flags.split(' ')).current_dir(server.path("")));
        let is_bound =
            || std::fs::read_to_string("/proc/net/udp").unwrap().contains(&format!(":{:04X} ", port + 1));
        eventually("ffmpeg listened", is_bound);

        server.cli(&format!("talk {codec} --user sip:ann@example.com {file}")).ok();
        receiver.finish().ok();
        assert_same_sound(&decode(&server.path("heard.wav")), &decode(&server.path(file))[..16_000], codec);
    }
}

#[test]
fn every_usual_wav_reads_as_the_same_sound() {
    let folder = tempfile::tempdir().unwrap();
    let (path, original) = (folder.path().join("in.wav"), decode(&clip("cy")));
    let check = |what: &str| {
        let payloads = Clip::open(&path)
            .unwrap_or_else(|error| panic!("{what}: {error}"))
            .encode(&"pcmu".parse().unwrap());
        let octets = payloads.unwrap().into_iter().flat_map(|payload| payload.data);
        assert_same_sound(
            &octets.map(|octet| decode_ulaw(octet).into()).collect::<Vec<_>>(),
            &original,
            what,
        );
    };
    let encodings =
        "pcm_u8 pcm_s16le pcm_s24le pcm_s32le pcm_f32le pcm_f64le pcm_alaw pcm_mulaw adpcm_ms adpcm_ima_wav";
    let rates =
        [8000, 11025, 16000, 22050, 32000, 44100, 48000, 96000, 192_000].map(|rate| format!("-ar {rate}"));
    let others = [
        "-ac 2",
        "-ac 6",
        "-ac 8 -c:a pcm_s24le",
        "-metadata title=Zoë -write_bext 1",
        "-rf64 auto",
        "-rf64 always",
        "-seekable 0",
    ];
    let encodings = encodings.split(' ').map(|encoding| format!("-ar 16000 -c:a {encoding}"));
    for flags in encodings.chain(rates).chain(others.map(String::from)) {
        convert(&clip("cy"), &flags, &path);
        check(&flags);
    }

    // A recorder that was killed leaves the sizes at zero.
    convert(&clip("cy"), "-bitexact", &path);
    let mut bytes = std::fs::read(&path).unwrap();
    bytes[4..8].fill(0);
    bytes[40..44].fill(0);
    std::fs::write(&path, bytes).unwrap();
    check("unfinished");
}

#[test]
fn a_bad_file_is_refused_by_name_before_joining() {
    let server = Server::up();
    server.create("crew", "");
    let wav = std::fs::read(clip("cy")).unwrap();
    let files: [(&[u8], &str); 5] = [
        (b"", "not a WAV, Opus or AMR file"),
        (b"ID3 an mp3", "not a WAV, Opus or AMR file"),
        (&wav[..30], "cannot read this WAV file"),
        (b"#!AMR\n", "holds no sound"),
        (b"#!AMR\n\x3c123", "AMR frame 1 is cut short"),
    ];
    for (bytes, cause) in files {
        std::fs::write(server.path("in"), bytes).unwrap();
        server.cli("talk crew --user sip:ann@example.com in").fails_with("error: in: ").fails_with(cause);
    }
    server.cli("talk crew --user sip:ann@example.com absent.wav").fails_with("absent.wav: No such file");
    assert_eq!(server.show("crew").streams[0].codec, "");
}

#[test]
fn listen_reorders_and_fills_gaps() {
    let server = Server::up();
    for (index, (codec, rtpmap, file, flags)) in CODECS.into_iter().enumerate() {
        convert(&clip("cy"), flags, &server.path(file));
        let payloads = Clip::open(&server.path(file)).unwrap().encode(&codec.parse().unwrap()).unwrap();
        server.create(codec, "");
        let listener = server.listen(codec, codec, 1);
        let mut ann = Peer::new("ann", QUEUING);
        ann.audio = format!("a=rtpmap:97 {rtpmap}\na=fmtp:97 octet-align=1");
        ann.join(&server, codec).unwrap();
        ann.expect_idle();
        ann.take_floor(&[]);
        let ticks = [160, 160, 960, 160, 320][index];
        let packet = |number: usize| {
            let header = rtp::Header {
                marker: false,
                payload_type: PayloadType(97),
                sequence: SequenceNumber((number as u16).wrapping_sub(20)),
                timestamp: (number as u32).wrapping_sub(30).wrapping_mul(ticks),
                ssrc: ann.ssrc,
            };
            rtp::Packet { header, payload: &payloads[number].data }.encode()
        };
        // Each four arrive backwards, one arrives twice, and eight in the pause between the sentences never do.
        let order: Vec<usize> = (0..payloads.len()).filter(|number| !(46..54).contains(number)).collect();
        for four in order.chunks(4).chain([&[100][..]]) {
            ann.transmit(&four.iter().rev().map(|&number| packet(number)).collect::<Vec<_>>());
            std::thread::sleep(Duration::from_millis(5));
        }
        ann.release_at_once();

        let printed = listener.finish().ok();
        assert_has(&printed, &format!("{} packets, 8 lost", order.len()));
        let heard = tempfile::NamedTempFile::with_suffix(".wav").unwrap();
        // ffmpeg's own AMR decoder skips the frames that stand for silence.
        let decoder = ["pcm_s16le", "pcm_s16le", "opus", "libopencore_amrnb", "libopencore_amrwb"][index];
        run(ffmpeg()
            .args(["-c:a", decoder, "-i"])
            .arg(server.path(printed.split(' ').next().unwrap()))
            .arg(heard.path()))
        .ok();
        assert_same_sound(&decode(heard.path()), &decode(&server.path(file)), codec);
    }
}

#[test]
fn talk_waits_its_turn_and_says_why_it_failed() {
    let server = Server::up();
    server.create("crew", "");
    convert(&clip("bob"), "-c:a libopencore_amrnb -b:a 12200", &server.path("in.amr"));
    let talk = "talk crew --user sip:bob@example.com in.amr";
    server.cli(talk).fails_with("denied: Only one Participant (reason 3)");

    let [ann, cy] = server.peers("crew", QUEUING, ["ann", "cy"]);
    ann.take_floor(&[&cy]);
    server.cli(&format!("{talk} --no-queue")).fails_with("denied: Another PoC User has permission");
    let bob = server.spawn(talk);
    bob.wait_for("waiting at place 1 in the queue");
    ann.release_at_once();
    assert_eq!(cy.expect_taken().address, uri("bob"));
    receive(&cy.media);
    cy.request(Priority::Preemptive);
    let finished = bob.finish().fails_with("Media Burst pre-empted (reason 4)");
    assert_has(&finished.stderr, "sip:ann@example.com has the floor");
    cy.expect_queued(0);
    cy.expect_granted(&[]);
}

#[test]
fn a_call_works_over_ipv6() {
    let server =
        Server::up_with(&["--media-ip", "::1", "--media-ports", &talkburst_load::free_ports(8).unwrap()]);
    server.create("crew", "");
    let listener = server.listen("crew", "bob", 1);
    assert!(server.show("crew").participants[0].legs[0].address.starts_with("[::1]:"));
    run(server.command("talk crew --user sip:ann@example.com").arg(clip("cy"))).ok();
    listener.finish().ok();
    assert_same_sound(&decode(&server.path("bob/0001-ann.opus")), &decode(&clip("cy")), "opus");
}

#[test]
fn names_never_become_paths_and_no_file_is_overwritten() {
    let server = Server::up();
    convert(&clip("cy"), "-t 0.2", &server.path("in.wav"));
    ["../up", "crew"].into_iter().for_each(|session| server.create(session, "--codec pcmu"));
    std::fs::create_dir_all(server.path("out/crew")).unwrap();
    std::fs::write(server.path("out/crew/0007-old.wav"), "kept").unwrap();
    let listener = server.spawn("listen crew ../up --user sip:bob@example.com --out out --count 2 --all");
    ["listening to crew", "listening to ../up"].into_iter().for_each(|line| listener.wait_for(line));
    server.cli("talk crew --user sip:ann@example.com --nick ../../<b>Zoë:\\x in.wav").ok();
    server.cli("talk ../up --user sip:ann@example.com --nick Ann --privacy in.wav").ok();
    listener.finish().ok();
    for file in ["out/crew/0008-b_Zoë_x.wav", "out/%2E%2E%2Fup/0001-Anonymous-2.wav"] {
        assert_eq!(decode(&server.path(file)).len(), 1600);
    }
    assert_eq!(std::fs::read(server.path("out/crew/0007-old.wav")).unwrap(), b"kept");
}
