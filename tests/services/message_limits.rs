//! Large messages, slow peers, and what is past a limit.

use std::io::{Read, Write};

use talkburst_client::StreamId;

use crate::support::*;

#[test]
fn a_file_of_100_mb_reaches_ten_receivers_during_a_call_in_bounded_memory() {
    let server = Server::up();
    server.create("crew", "");
    let block: Vec<u8> = std::iter::repeat_with(rand::random).take(1_000_003).collect();
    let file = &block.repeat(100)[..100_000_000];
    std::fs::write(server.path("site.bin"), file).unwrap();
    let [mut talker, hearer] = server.peers("crew", QUEUING, ["talker", "hearer"]);
    // A burst's file would be counted too.
    let listeners: Vec<_> =
        (0..10).map(|number| server.listen("crew", &format!("r{number}"), 1000)).collect();
    let (process, audience) = (&server.services[0].process, Audience::join(&server, "crew", "audience"));
    let before = process.memory("VmRSS");

    let (mut sending, mut spoken) = (server.spawn("send crew --user sip:ann@example.com site.bin"), 0);
    while !sending.has_exited() {
        talker.take_floor(&[&hearer]);
        for _ in 0..50 {
            hearer.hears(&talker.talk(1));
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        talker.release();
        [&talker, &hearer].iter().for_each(|peer| peer.expect_idle());
        spoken += 50;
        assert!(spoken < 15_000, "the file never arrived");
    }
    assert_eq!(sending.finish().ok().matches(" received").count(), 10);
    let growth = process.memory("VmHWM") - before;
    println!("the server grew by {} MB, while {spoken} packets of speech passed", growth / 1_000_000);
    assert!(growth < 64_000_000, "{growth}");
    eventually("all the speech was heard", || audience.media(StreamId::SPEECH).len() == spoken);
    for number in 0..listeners.len() {
        let mut saved =
            server.path(&format!("r{number}")).read_dir().unwrap().map(|entry| entry.unwrap().path());
        let path = saved.find(|path| path.to_str().unwrap().ends_with("-ann-site.bin")).unwrap();
        assert!(std::fs::read(path).unwrap() == file, "receiver {number}");
    }
}

#[test]
fn a_receiver_that_stops_reading_holds_up_nobody_and_is_reported() {
    let server = Server::up_with(&["--message-timeout", "8s"]);
    server.create("crew", "");
    let (bob, _stalled) = (server.listen("crew", "bob", 2), server.texters("crew", Bound::Not, ["cy"]));
    std::fs::write(server.path("large"), vec![1; 80 << 20]).unwrap();
    let before = server.services[0].process.memory("VmRSS");
    let sending = server.spawn("send crew --user sip:ann@example.com large");
    bob.wait_for("ann-large");
    let table = sending.finish().fails_with("1 of 2 receivers did not get it").stdout;
    assert!(
        table.contains("sip:bob@example.com  received")
            && table.contains("sip:cy@example.com   failed: stopped reading"),
        "{table}"
    );
    assert!(server.services[0].process.memory("VmHWM") - before < 32 << 20);
    assert_has(
        &server.cli("send crew --user sip:ann@example.com --text next").stdout,
        "sip:bob@example.com  received",
    );
}

#[test]
fn what_is_past_a_limit_is_refused_before_the_rest_has_come() {
    let server = Server::up_with(&["--max-message-size", "100K", "--spool-size", "150K"]);
    server.create("crew", "");
    let [mut ann, mut bob] = server.texters("crew", Bound::Not, ["ann", "bob"]);
    assert_has(&ann.peer.answer, "a=max-size:102400");
    // Each request is answered while its end line is still held back.
    let mut refuse = |headers: &str, body: &[u8], status: &str| {
        let frame = ann.frame("SEND", headers, Some((body, '$')));
        let (start, end) = frame.split_at(frame.len() - 18);
        ann.write(start);
        let response = ann.expect(status).head;
        ann.write(end);
        response
    };
    assert_has(
        &refuse("Message-ID: said\r\nByte-Range: 1-*/102401\r\n", b"x", "413"),
        "larger than 102400 octets",
    );
    assert_has(
        &refuse("Message-ID: envelope\r\n", &[b'x'; 9000], "413"),
        "CPIM headers are longer than 8192",
    );
    assert_has(&refuse("Message-ID: gap\r\nByte-Range: 50-*/100\r\n", b"x", "413"), "earlier part");
    assert_has(&refuse("Message-ID: range\r\nByte-Range: 0-x\r\n", b"x", "400"), "Byte-Range is malformed");
    assert_has(&refuse("", b"x", "400"), "Message-ID is missing");
    bob.expect_nothing();
    assert_has(
        &refuse("Message-ID: unsaid\r\nByte-Range: 1-*/*\r\n", &cpim("", vec![b'x'; 103_000]), "413"),
        "larger than",
    );
    // Bob may have been sent its start, and then gets its abort.
    ann.send("", &cpim("", "next"), "200");
    let whole = std::iter::repeat_with(|| bob.expect("SEND")).find(|chunk| chunk.flag == '$').unwrap();
    assert_eq!(content_of(&whole.body), b"next");

    // A message holds its room until its last receiver has it.
    let large = cpim("", vec![b'x'; 100_000]);
    ann.send(REPORTS, &large, "200");
    assert_has(&ann.send("", &large, "413").head, "this sender's messages under way leave no room");
    let [mut di] = server.texters("crew", Bound::Not, ["di"]);
    assert_has(&di.send("", &large, "413").head, "the server has no room");
    server.cli("session leave crew --user sip:di@example.com").ok();
    bob.receive();
    ann.expect("REPORT");
    eventually("the room was free", || {
        ann.chunk("again", "", &large, 0..large.len());
        ann.next().kind() == "200"
    });

    let endless = ann.frame("SEND", &format!("Subject: {}", "x".repeat(9000)), None);
    ann.write(&endless[..9000]);
    assert_has(&ann.expect("400").head, "longer than 8192 octets");
    ann.expect_close();
    std::fs::write(server.path("large"), vec![1; 5 << 20]).unwrap();
    server
        .cli("send crew --user sip:cy@example.com large")
        .fails_with("the message is larger than 102400 octets");

    for (garbage, status) in [
        (format!("OPTIONS * RTSP/1.0\r\nX: {}", "x".repeat(9000)), "413"),
        ("GET / HTTP/1.1\r\n\r\n".to_owned(), "400"),
    ] {
        let (mut socket, mut response) = (connect(bob.address), String::new());
        socket.get_mut().write_all(garbage.as_bytes()).and(socket.read_to_string(&mut response)).unwrap();
        assert!(response.starts_with(&format!("RTSP/1.0 {status}")), "{response}");
    }
}

#[test]
fn a_receivers_own_size_limit_applies_to_it_alone() {
    let server = Server::up();
    server.create("crew", "");
    let (_bob, cy) = (
        server.listen("crew", "bob", 1),
        server.spawn("listen crew --user sip:cy@example.com --out cy --max-message-size 1K"),
    );
    cy.wait_for("listening to");
    std::fs::write(server.path("plan.pdf"), [0; 2000]).unwrap();
    let table = server.cli("send crew --user sip:ann@example.com plan.pdf").fails_with("1 of 2").stdout;
    assert!(
        table.contains("bob@example.com  received") && table.contains("failed: takes at most 1.00 KiB"),
        "{table}"
    );
}

#[test]
fn a_sender_that_stalls_or_vanishes_leaves_nothing_behind() {
    let server = Server::up_with(&["--message-timeout", "2s"]);
    server.create("crew", "");
    let ([mut ann, mut bob], message) =
        (server.texters("crew", Bound::Not, ["ann", "bob"]), cpim("", "0123456789"));
    for vanishes in [false, true] {
        ann.chunk(&format!("{vanishes}"), "", &message, 0..message.len() - 5);
        ann.expect("200");
        let first = bob.expect("SEND");
        bob.confirm(&first);
        if vanishes {
            ann.socket.get_mut().shutdown(std::net::Shutdown::Both).unwrap();
        } else {
            assert_has(ann.expect("REPORT").header("Status"), "408");
        }
        assert_eq!(bob.expect("SEND").flag, '#');
    }
}

#[test]
fn a_session_that_asked_for_tls_takes_no_plain_connection() {
    let server = Server::up();
    server.create("crew", "");
    let [mut plain] = server.texters("crew", Bound::Not, ["bob"]);
    let offer = "v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\nm=message 9 TCP/TLS/MSRP *\na=accept-types:*\na=path:msrps://a.invalid:9/a;tcp\n";
    let answer =
        rpc!(server, join_session, JoinSessionRequest { name: "crew", user: uri("ann"), offer: offer })
            .unwrap()
            .answer;
    plain.to_path = answer.split_once("a=path:").unwrap().1.lines().next().unwrap().to_owned();
    assert_has(&plain.send("", &cpim("", "secret"), "403").head, "TLS");

    // OpenSSL sees the certificate that the answer vouches for.
    let script = format!(
        "openssl s_client -connect {} </dev/null | openssl x509 -noout -fingerprint -sha256",
        plain.address
    );
    let seen = run(std::process::Command::new("sh").args(["-c", &script])).ok();
    assert_has(&answer, &format!("a=fingerprint:sha-256 {}\r\n", seen.trim().split_once('=').unwrap().1));
}
