//! Messages that are bound to no floor (6.4.6), and their reports (7.12, 7.13).

use talkburst_client::{Event, FloorRequest, Inbox, JoinOptions, LegState, Message, ProgressKind, Sending};

use crate::support::*;

const DETAILED: &str = "NS: PR <urn:oma:xml:poc:det-progress-rep>\r\nPR.Detailed-Progress-Report: yes\r\n";

fn files(server: &Server, folder: &str) -> Vec<String> {
    let mut names: Vec<String> = server
        .path(folder)
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

fn noise(size: usize) -> Vec<u8> {
    std::iter::repeat_with(rand::random::<u8>).take(size).collect()
}

#[test]
fn send_and_listen_carry_a_text_and_a_file_and_say_who_got_them() {
    let server = Server::separate();
    server.create("crew", "");
    server.cli("send crew --user sip:ann@example.com --text hello").fails_with("nobody else is in crew");
    let bob = server.listen("crew", "bob", 3);
    let cy = server.spawn("listen crew --user sip:cy@example.com --out cy --count 3 --tls --privacy --json");
    cy.wait_for("listening to");
    let _voice_only = server.peers("crew", QUEUING, ["di"]);

    let table = run(server
        .command("send crew --user sip:ann@example.com --nick Zoë --text")
        .arg("Gate <3> is \x1b[2J\nopen"))
    .ok();
    let rows: Vec<String> =
        table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(rows[0], "USER RESULT");
    assert!(
        rows[1].starts_with("sip:anonymous-") && rows[1].ends_with("@anonymous.invalid received"),
        "{table}"
    );
    assert_eq!(
        rows[2..],
        ["sip:bob@example.com received", "sip:di@example.com not sent: takes no such message"]
    );

    let photo = noise(300_000);
    std::fs::write(server.path("the \"gate\" é.jpg"), &photo).unwrap();
    let sent = run(server
        .command("send crew --user sip:ed@example.com --tls --privacy --json")
        .arg("the \"gate\" é.jpg"))
    .ok();
    assert_eq!(serde_json::from_str::<serde_json::Value>(&sent).unwrap()["received"], 2);
    std::fs::write(server.path("empty"), []).unwrap();
    server.cli("send crew --user sip:ann@example.com empty").ok();
    server.cli("send crew --user sip:ann@example.com missing.txt").fails_with("missing.txt: No such file");

    assert_has(&bob.finish().ok(), "Zoë: Gate <3> is \u{fffd}[2J open");
    let heard: Vec<serde_json::Value> =
        cy.finish().ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!([&heard[0]["user"], &heard[0]["text"]], ["sip:ann@example.com", "Gate <3> is \x1b[2J\nopen"]);
    assert_eq!([&heard[1]["sent_name"], &heard[1]["content_type"]], ["the \"gate\" é.jpg", "image/jpeg"]);
    assert!(!heard[1].to_string().contains("sip:ed@"), "{}", heard[1]);
    for folder in ["bob", "cy"] {
        let names = files(&server, folder);
        assert_eq!([&names[0], &names[2]], ["0001-Zoë.txt", "0003-ann-empty"]);
        assert!(
            names[1].starts_with("0002-Anonymous-")
                && names[1].ends_with("-the_gate_é.jpg")
                && names.len() == 3,
            "{names:?}"
        );
        assert!(std::fs::read(server.path(folder).join(&names[1])).unwrap() == photo);
    }
}

#[test]
fn a_senders_name_for_its_file_never_leaves_the_folder() {
    let server = Server::up();
    server.create("crew", "");
    let names = ["../../up.txt", "/etc/cron.d/job", "..", "C:\\\\boot.ini", ".profile", &"x".repeat(3000)];
    let (bob, [mut ann]) =
        (server.listen("crew", "bob", names.len() as u32), server.texters("crew", Bound::Not, ["ann"]));
    for name in names {
        let message = format!(
            "\r\nContent-Type: text/html\r\nContent-Disposition: attachment; filename=\"{name}\"\r\n\r\nhi"
        );
        ann.send(REPORTS, message.as_bytes(), "200");
        assert_eq!(ann.expect("REPORT").header("Status"), "000 200 OK");
    }
    bob.finish().ok();
    let long = format!("0006-ann-{}", "x".repeat(80));
    assert_eq!(
        files(&server, "bob"),
        ["0001-ann-up.txt", "0002-ann-job", "0003-ann.html", "0004-ann-boot.ini", "0005-ann-profile", &long]
    );
}

#[test]
fn c_9_a_message_in_two_chunks_gets_a_final_report_for_each_receiver() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, mut bob, mut cy] = server.texters("crew", Bound::Not, ["ann", "bob", "cy"]);
    let message = cpim(FINAL_REPORT, "abcdefghijkl");
    ann.chunk("4564dpWd", REPORTS, &message, 0..message.len() - 8);
    ann.expect("200");
    // The first chunk is passed on before the second exists, under the sender's true name and without its wishes.
    for receiver in [&mut bob, &mut cy] {
        let first = receiver.expect("SEND");
        assert_eq!((first.flag, content_of(&first.body)), ('+', &b"abcd"[..]));
        assert_eq!([first.header("Success-Report"), first.header("Failure-Report")], ["yes"; 2]);
        assert!(
            first.text().starts_with("From: <sip:ann@example.com>\r\n")
                && !first.text().contains("Final-Report"),
            "{}",
            first.text()
        );
        receiver.confirm(&first);
    }
    ann.chunk("4564dpWd", REPORTS, &message, message.len() - 8..message.len());
    ann.expect("200");
    let [to_bob, to_cy] = [&mut bob, &mut cy].map(|receiver| receiver.expect("SEND"));
    assert_eq!(
        (to_bob.flag, to_bob.text(), to_cy.text()),
        ('$', "efghijkl".to_owned(), "efghijkl".to_owned())
    );

    cy.confirm(&to_cy);
    let report = ann.expect("REPORT");
    assert_eq!(
        [report.header("Message-ID"), report.header("Content-Type")],
        ["4564dpWd", "application/vnd.oma.poc.final-report+xml"]
    );
    assert_eq!(report.header("Byte-Range"), format!("1-1/{}", message.len()));
    assert_has(
        &report.text(),
        "Message-ID=\"4564dpWd\" last=\"false\">\r\n<leg uri=\"sip:cy@example.com\" status=\"200\"/>\r\n</final>",
    );
    bob.confirm(&to_bob);
    let report = ann.expect("REPORT");
    assert_eq!(report.header("Byte-Range"), format!("1-{0}/{0}", message.len()));
    assert_has(
        &report.text(),
        "last=\"true\">\r\n<leg uri=\"sip:bob@example.com\" status=\"200\"/>\r\n</final>",
    );
    ann.expect_nothing();
}

#[test]
fn c_10_detailed_progress_tells_how_far_each_receiver_is() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, mut bob, mut cy] = server.texters("crew", Bound::Not, ["ann", "bob", "cy"]);
    let mut di = Texter::join(&server, "crew", Peer::new("di", ""), Bound::Not, "a=max-size:10").bind();
    let message = cpim(DETAILED, "abcdefghijkl");
    let split = message.len() - 8;
    ann.chunk("progress", REPORTS, &message, 0..split);
    ann.expect("200");
    let first = bob.expect("SEND");
    bob.confirm(&first);
    let news = ann.reports_until(&format!("<leg uri=\"sip:bob@example.com\" sent=\"{split}\"/>"));
    assert_has(&news, "<det-progress xmlns=\"urn:oma:xml:poc:det-progress-rep\">");
    assert_has(&news, "<leg uri=\"sip:di@example.com\" status=\"9999\" max-size=\"10\"/>");

    // A receiver may stop a message (7.13.3).
    let first = cy.expect("SEND");
    cy.respond(&first, "413 Stop");
    ann.reports_until("<leg uri=\"sip:cy@example.com\" status=\"413\"/>");
    assert_eq!(cy.expect("SEND").flag, '#');
    ann.chunk("progress", REPORTS, &message, split..message.len());
    ann.expect("200");
    let last = bob.expect("SEND");
    bob.confirm(&last);
    assert!(!ann.reports_until("<leg uri=\"sip:bob@example.com\" status=\"200\"/>").contains("sip:cy@"));
    [&mut ann, &mut cy, &mut di].into_iter().for_each(Texter::expect_nothing);
}

#[test]
fn the_client_library_gets_optimized_progress_and_messages_as_events() {
    let server = Server::up();
    server.create("crew", "");
    let join = |user: &str| {
        let mut options = JoinOptions::new(uri(user));
        options.inbox = Some(Inbox::new(server.path(user)));
        block_on(server.client.join("crew", options)).unwrap()
    };
    let ([mut ann, mut bob], _voice_only) = (["ann", "bob"].map(join), server.peers("crew", QUEUING, ["cy"]));
    // Both send at once, more than the connections' buffers hold.
    std::fs::write(server.path("large"), vec![7; 20 << 20]).unwrap();
    let message = Message::file(&server.path("large")).unwrap().with_progress(ProgressKind::Optimized);
    let exchange = async |participant: &mut talkburst_client::Participant| {
        let (mut summary, mut received) = (None, None);
        let note = |news| match news {
            Sending::Summary(latest) => summary = Some(latest),
            Sending::Event(Event::Message(message)) => received = Some(message),
            _ => {}
        };
        let delivery = participant.send_message(&message, &FloorRequest::default(), note).await.unwrap();
        while received.is_none() {
            if let Event::Message(message) = participant.next_event().await.unwrap() {
                received = Some(message);
            }
        }
        let states: Vec<LegState> = delivery.receivers.iter().map(|leg| leg.state).collect();
        assert!(
            states.len() == 2
                && states.contains(&LegState::Done(200))
                && states.contains(&LegState::Done(415)),
            "{states:?}"
        );
        let summary = summary.unwrap();
        assert_eq!(
            (summary.pending, summary.done, summary.failed, received.unwrap().size),
            (0, 1, 1, 20 << 20)
        );
        assert!(summary.lowest > 20 << 20);
    };
    block_on(async { tokio::join!(exchange(&mut ann), exchange(&mut bob)) });
}

#[test]
fn without_wishes_a_sender_gets_plain_reports_and_without_reports_a_final_one_in_send() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann] = server.texters("crew", Bound::Not, ["ann"]);
    ann.chunk("alone", "", &cpim("", "hello"), 0..cpim("", "hello").len());
    let mut kinds = [ann.next(), ann.next()];
    kinds.sort_by_key(|frame| frame.kind().to_owned());
    assert_eq!(
        (kinds[0].kind(), kinds[1].header("Status")),
        ("200", "000 481 nobody in the session takes this message")
    );

    let [mut bob, mut cy] = server.texters("crew", Bound::Not, ["bob", "cy"]);
    ann.send("", &cpim("", "no news is good news"), "200");
    [&mut bob, &mut cy].into_iter().for_each(|receiver| drop(receiver.receive()));
    ann.send(REPORTS, &cpim("", "hello"), "200");
    bob.receive();
    let refused = cy.expect("SEND");
    cy.respond(&refused, "415 No");
    assert_eq!(ann.expect("REPORT").header("Status"), "000 415 1 of 2 receivers did not get it");

    rpc!(server, leave_session, LeaveSessionRequest { name: "crew", user: uri("cy") }).unwrap();
    cy.expect_close();
    ann.send("", &cpim(FINAL_REPORT, "hello"), "200");
    bob.receive();
    let report = ann.expect("SEND");
    assert_eq!(report.header("Content-Type"), "application/vnd.oma.poc.final-report+xml");
    assert_has(&report.text(), "last=\"true\">\r\n<leg uri=\"sip:bob@example.com\" status=\"200\"/>");
}

#[test]
fn hold_media_types_rights_and_one_many_one_decide_who_is_sent_a_message() {
    let server = Server::up();
    server.create("fleet", "--type one-many-one");
    server.cli("user set sip:ed@example.com --max-priority receive-only").ok();
    let [mut dispatcher, mut bob, mut ed] = server.texters("fleet", Bound::Not, ["ann", "bob", "ed"]);
    let join =
        |user, attributes| Texter::join(&server, "fleet", Peer::new(user, ""), Bound::Not, attributes).bind();
    let (mut on_hold, mut pictures_only) =
        (join("cy", "a=sendonly"), join("di", "a=accept-wrapped-types:image/*"));

    dispatcher.send(REPORTS, &cpim(FINAL_REPORT, "to all"), "200");
    assert_eq!([&mut bob, &mut ed].map(|member| content_of(&member.receive()) == b"to all"), [true; 2]);
    let report = dispatcher.reports_until("last=\"true\"");
    for (user, status) in [("bob", 200), ("ed", 200), ("cy", 403), ("di", 415)] {
        assert_has(&report, &format!("<leg uri=\"{}\" status=\"{status}\"/>", uri(user)));
    }
    on_hold.send(REPORTS, &cpim(FINAL_REPORT, "to the dispatcher"), "200");
    assert_eq!(content_of(&dispatcher.receive()), b"to the dispatcher");
    assert_eq!(on_hold.reports_until("last=\"true\"").matches("<leg ").count(), 1);
    assert_has(&ed.send("", &cpim("", "may I?"), "403").head, "may only receive");
    [&mut dispatcher, &mut bob, &mut on_hold, &mut pictures_only]
        .into_iter()
        .for_each(Texter::expect_nothing);
}

#[test]
fn going_on_hold_aborts_a_message_and_coming_off_it_does_not_resume_that() {
    let server = Server::up();
    server.create("crew", "");
    let ([mut ann, mut bob], message) =
        (server.texters("crew", Bound::Not, ["ann", "bob"]), cpim(FINAL_REPORT, "0123456789"));
    ann.chunk("held", REPORTS, &message, 0..message.len() - 5);
    ann.expect("200");
    assert_eq!(bob.expect("SEND").flag, '+');
    for direction in ["a=sendonly\n", ""] {
        rpc!(
            server,
            update_participant,
            UpdateParticipantRequest { name: "crew", user: uri("bob"), offer: bob.offer.clone() + direction }
        )
        .unwrap();
    }
    assert_eq!(bob.expect("SEND").flag, '#');
    ann.reports_until("<leg uri=\"sip:bob@example.com\" status=\"403\"/>");
    ann.chunk("held", REPORTS, &message, message.len() - 5..message.len());
    bob.expect_nothing();
}

#[test]
fn messages_interleave_and_an_aborted_one_is_dropped_by_its_receivers() {
    let server = Server::up();
    server.create("crew", "");
    let (bob, [mut ann, mut cy]) =
        (server.listen("crew", "bob", 2), server.texters("crew", Bound::Not, ["ann", "cy"]));
    let [long, short, aborted] =
        ["a".repeat(5000), "b".to_owned(), "c".repeat(5000)].map(|text| cpim("", text));
    let mut seen = Vec::new();
    let steps = [("long", &long, 0..3000), ("aborted", &aborted, 0..3000), ("short", &short, 0..short.len())];
    for (id, message, part) in steps {
        ann.chunk(id, "", message, part);
        ann.expect("200");
        seen.push(cy.expect("SEND"));
    }
    ann.request("SEND", "Message-ID: aborted\r\nByte-Range: 3001-*/*\r\n", Some((b"", '#')));
    ann.expect("200");
    seen.push(cy.expect("SEND"));
    // A relay may send octets twice.
    ann.chunk("long", "", &long, 2000..long.len());
    ann.expect("200");
    seen.push(cy.expect("SEND"));
    assert_eq!(seen.iter().map(|chunk| chunk.flag).collect::<String>(), "++$#$");
    assert_eq!(
        [0, 1].map(|index| seen[index].header("Message-ID")),
        [4, 3].map(|index| seen[index].header("Message-ID"))
    );
    bob.finish().ok();
    let mut sizes: Vec<u64> = files(&server, "bob")
        .iter()
        .map(|name| server.path("bob").join(name).metadata().unwrap().len())
        .collect();
    // A receiver that is behind may get either first.
    sizes.sort();
    assert_eq!(sizes, [1, 5000]);
}

#[test]
fn a_session_is_matched_by_its_id_whatever_host_the_path_names() {
    let server = Server::up();
    server.create("crew", "");
    let ([mut bob], mut ann) = (
        server.texters("crew", Bound::Not, ["bob"]),
        Texter::join(&server, "crew", Peer::new("ann", ""), Bound::Not, ""),
    );
    let id = ann.to_path.rsplit('/').next().unwrap().to_owned();
    let guessed = format!("{}{};tcp", &id[..55], if id[55..].starts_with('0') { 1 } else { 0 });
    ann.to_path = format!("msrp://middlebox.invalid:7/{guessed}");
    ann.send("", &cpim("", "forged"), "481");

    (ann.socket, ann.to_path) = (connect(ann.address), format!("msrp://middlebox.invalid:7/{id}"));
    ann.send("", &cpim("", "rewritten"), "200");
    assert_eq!(content_of(&bob.receive()), b"rewritten");
    ann.request("NICKNAME", "", None);
    ann.expect("501");
}

#[test]
fn bodies_with_near_miss_end_lines_arrive_whole_wherever_they_are_split() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, mut bob] = server.texters("crew", Bound::Not, ["ann", "bob"]);
    for size in 1900..=2100 {
        // The binding took the first transaction id.
        let id = format!("tx{:04}", size - 1898);
        let misses = format!(
            "\r\n-------{id}\r\n\r\n------{id}$\r\n\r\n-------{id}x$\r\n\r\n-------{id}$\r\r\n-------{}",
            &id[..5]
        );
        let content = [noise(size - misses.len()), misses.into_bytes()].concat();
        let frame = ann.frame("SEND", &format!("Message-ID: {size}\r\n"), Some((&cpim("", &content), '$')));
        for part in frame.rchunks(size - 1899).rev() {
            ann.write(part);
        }
        assert_eq!(ann.expect("200").transaction(), id);
        assert!(content_of(&bob.receive()) == content, "{size}");
    }
}

#[test]
fn a_reference_is_fetched_and_sent_in_its_senders_name() {
    let photo = noise(200_000);
    let served = photo.clone();
    let site = ContentServer::start(Vec::new(), move |request| match header_of(request, "authorization") {
        _ if request.starts_with("GET /gone") => http("404 Not Found", "", b""),
        // "ann:hunter2".
        Some("Basic YW5uOmh1bnRlcjI=") => http("200 OK", "Content-Type: image/png\n", &served),
        _ => http("401 Unauthorized", "WWW-Authenticate: Basic realm=\"site\"\n", b""),
    });
    let server = Server::up_with(&["--emcs-allow", &site.address.to_string()]);
    server.create("crew", "");
    let (bob, [mut cy]) = (server.listen("crew", "bob", 1), server.texters("crew", Bound::Not, ["cy"]));
    let send = |url: &str| server.spawn(&format!("send crew --user sip:ann@example.com --url {url}"));
    send(&site.url("http", "/gone")).finish().fails_with("has no such media (404)");
    send(&format!("http://{}:1/plan.png", site.address.ip()))
        .finish()
        .fails_with("not on the EMCS allow-list");
    send(&site.url("rtsp", "/camera")).finish().fails_with("only to an http or https URL");

    let sending = send(&format!("http://ann:hunter2@{}/site%20plan.png?token=hunter2", site.address));
    let message = cy.receive();
    assert!(content_of(&message) == photo);
    let envelope = String::from_utf8_lossy(&message[..message.len() - photo.len()]);
    assert!(
        envelope.starts_with("From: <sip:ann@example.com>") && !envelope.contains("hunter2"),
        "{envelope}"
    );
    assert_eq!(sending.finish().ok().matches("received").count(), 2);
    assert_has(&bob.finish().ok(), "0001-ann-site_plan.png  sip:ann@example.com, image/png");
}

#[test]
fn send_calls_a_user_who_is_in_no_session() {
    let server = Server::up();
    let bob = server.spawn("answer --user sip:bob@example.com --out bob --count 1");
    bob.wait_for("waiting for");
    assert_has(
        &server.cli("send note --user sip:ann@example.com --invite sip:bob@example.com --text hello").ok(),
        "received",
    );
    assert_has(&bob.finish().ok(), "sip:ann@example.com: hello");

    let bob = server.spawn("answer --user sip:bob@example.com --out bob");
    bob.wait_for("waiting for");
    let sent = server.cli("send memo --user sip:ann@example.com --invite sip:bob@example.com --invite sip:cy@example.com --text hi");
    assert_has(&sent.fails_with("1 of 2").stdout, "sip:cy@example.com   not sent: has not answered");
    server.create("recorded", "--record");
    let sent = server.cli("send recorded --user sip:ann@example.com --text hi");
    assert_has(&sent.fails_with("nobody has received it").stdout, "sip:recorder@poc-box.invalid  recorded");
}

#[test]
fn a_listener_takes_messages_again_after_the_controlling_function_restarts() {
    let mut server = Server::separate();
    server.create("crew", "");
    let bob = server.listen("crew", "bob", 1);
    server.services[CONTROLLING].restart();
    server.wait_ready();
    eventually("bob got it", || server.cli("send crew --user sip:ann@example.com --text again").success);
    assert_has(&bob.finish().ok(), ": again");
}
