//! SRTP against libsrtp, from a Python client that is made of the proto files; and the rules around keys.

use std::path::Path;
use std::process::Command;

use talkburst_srtp::Sender;
use talkburst_wire::sdp::{Description, Suite};

use crate::support::*;

#[test]
fn a_python_client_runs_a_session_with_libsrtp_in_every_suite() {
    let (server, root) = (Server::up(), Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    let python = || Command::new(root.join("target/peers/bin/python"));
    let protos = ["sessions", "directory", "cluster"].map(|name| format!("talkburst/v1/{name}.proto"));
    let outputs =
        ["python_out", "grpc_python_out"].map(|flag| format!("--{flag}={}", server.path("").display()));
    run(python()
        .args(["-m", "grpc_tools.protoc", "-I."])
        .args(outputs)
        .args(protos)
        .current_dir(root.join("proto")))
    .ok();
    let printed = run(python()
        .arg(root.join("tests/peers/srtp_client.py"))
        .arg(&server.api)
        .env("PYTHONPATH", server.path("")))
    .ok();
    assert_eq!(printed.matches(": heard 40 packets").count(), 8, "{printed}");
}

#[test]
fn a_group_can_require_it() {
    let server = Server::up();
    server.cli(&format!("group create crew --open --require-srtp --record {QUIET}")).ok();
    for via in ["", "--via-participating"] {
        let talk = format!("talk crew --user sip:ann@example.com {via} {}", clip("cy").display());
        server.cli(&talk).fails_with("requires SRTP");
        let listener = server.spawn(&format!(
            "listen crew --user sip:bob@example.com --out heard{via} --count 1 --srtp {via}"
        ));
        listener.wait_for("listening to");
        server.cli(&format!("{talk} --srtp")).ok();
        listener.finish().ok();
        let heard = server.path(&format!("heard{via}")).read_dir().unwrap().next().unwrap().unwrap().path();
        assert_same_sound(&decode(&heard), &decode(&clip("cy")), "over SRTP");
    }
    eventually("both were recorded", || {
        server.cli("recording list").ok().matches("sip:ann@example.com").count() == 2
    });
}

#[test]
fn a_restarted_relay_has_new_keys_and_none_is_logged_or_stored() {
    let mut server = Server::separate_with(&["--log", "debug"]);
    server.create("crew", "");
    let (own, peer) = (Sender::new(Suite::Cm80).key().reveal(), Peer::new("ann", QUEUING));
    let offer = peer.offer().replace("RTP/AVP 97\n", &format!("RTP/SAVP 97\na=crypto:1 {own}\n"));
    let key = |server: &Server| {
        let answer =
            rpc!(server, join_session, JoinSessionRequest { name: "crew", user: &peer.user, offer: &offer })
                .unwrap()
                .answer;
        answer.parse::<Description>().unwrap().streams()[0].stream.security.key().unwrap().reveal()
    };
    let first = key(&server);
    server.services[CONTROLLING].restart();
    server.wait_ready();
    assert_eq!(key(&server), first, "the relay has kept its counters");
    server.services[RELAY].restart();
    eventually("it was rebuilt", || {
        server.services[RELAY]
            .get("/metrics")
            .lines()
            .any(|line| line.starts_with("talkburst_relay_sessions") && line.ends_with(" 1"))
    });
    let second = key(&server);
    assert_ne!(second, first);

    let damaged = offer.replace(&own, &format!("{own}AAAA"));
    let refusal =
        rpc!(server, join_session, JoinSessionRequest { name: "crew", user: uri("bob"), offer: damaged })
            .unwrap_err();
    assert_has(refusal.message(), "base64 of the suite's length");
    let secret = |key: &String| key.rsplit(':').next().unwrap().to_owned();
    let said = server.services.iter().map(|service| service.process.printed()).collect::<String>()
        + refusal.message()
        + &server.cli("session show crew --json").ok();
    assert!([&own, &first, &second].iter().all(|key| !said.contains(&secret(key))), "{said}");
    let stored = server.redis.as_ref().unwrap().cli(&["HVALS", "talkburst:{crew}:participants"]);
    assert!(
        stored.contains("sip:ann@") && [&first, &second].iter().all(|key| !stored.contains(&secret(key)))
    );
}
