//! The public gRPC API.

use std::time::Duration;

use nix::sys::signal::Signal;
use talkburst_client::v1;
use talkburst_wire::mbcp::Priority;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1 as reflection;

use crate::support::*;

fn channel(server: &Server) -> Channel {
    block_on(Endpoint::from_shared(format!("http://{}", server.api)).unwrap().connect()).unwrap()
}

#[test]
fn a_repeated_call_has_no_second_effect() {
    let server = Server::separate();
    let create = || rpc!(server, create_session, CreateSessionRequest { name: "crew" }).unwrap();
    let (first, again) = (create(), create());
    assert_eq!((first.created, again.created, &first.session), (true, false, &again.session));

    let offer = Peer::new("ann", QUEUING).offer();
    let join = |offer: &str| {
        rpc!(server, join_session, JoinSessionRequest { name: "crew", user: uri("ann"), offer: offer })
    };
    let joined = join(&offer).unwrap();
    assert_eq!(join(&offer).unwrap(), joined);
    assert_eq!(join("v=0").unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(server.show("crew").participants[0].id, joined.participant_id);

    let rejoined = join(&Peer::new("ann", QUEUING).offer()).unwrap();
    let leave = |id: u32| {
        rpc!(
            server,
            leave_session,
            LeaveSessionRequest { name: "crew", user: uri("ann"), participant_id: id }
        )
        .unwrap()
        .left
    };
    assert_eq!([joined.participant_id, rejoined.participant_id, 0].map(leave), [false, true, false]);

    let release = || {
        rpc!(server, release_session, ReleaseSessionRequest { name: "crew", session_id: joined.session_id })
    };
    assert!(release().unwrap().released);
    assert!(create().created);
    assert!(!release().unwrap().released);
    assert_eq!(server.show("crew").participant_count, 0);
}

#[test]
fn each_refusal_has_its_code_and_names_the_cause() {
    let server = Server::up();
    server.create("pair", "--type one-to-one --codec amr");
    let offer = Peer::new("ann", QUEUING).offer();
    let create = |name: &str, settings: v1::SessionSettings| {
        rpc!(server, create_session, CreateSessionRequest { name: name, settings: settings }).map(drop)
    };
    let join = |name: &str, user: &str, offer: &str| {
        rpc!(server, join_session, JoinSessionRequest { name: name, user: user, offer: offer }).map(drop)
    };
    let timer = |name: &str| v1::SessionSettings {
        timers: [(name.to_owned(), Duration::from_secs(7).try_into().unwrap())].into(),
        ..Default::default()
    };
    let own_port = offer
        .replace("127.0.0.1", server.api.split(':').next().unwrap())
        .replace("a=rtcp:", "a=rtcp:20001\na=x:");
    let mut refusals = vec![
        (create("", Default::default()), Code::InvalidArgument, "name is empty"),
        (create("a\nb", Default::default()), Code::InvalidArgument, "control character"),
        (create(&"x".repeat(129), Default::default()), Code::InvalidArgument, "the limit is 128"),
        (create("x", timer("t1")), Code::InvalidArgument, "t1 must be from 1ms to 6s"),
        (create("x", timer("t5")), Code::InvalidArgument, "no timer \"t5\""),
        (create("pair", Default::default()), Code::AlreadyExists, "other settings"),
        (join("none", "sip:a", &offer), Code::NotFound, "no session \"none\""),
        (join("pair", "ann", &offer), Code::InvalidArgument, "not a URI"),
        (join("pair", "sip:a", "hello"), Code::InvalidArgument, "bad SDP"),
        (
            join("pair", "sip:a", &offer.replace("AMR/8000", "opus/48000")),
            Code::FailedPrecondition,
            "uses AMR/8000",
        ),
        (
            join("pair", "sip:a", &offer.replace("IP4 127.0.0.1", "IP6 ::1")),
            Code::InvalidArgument,
            "other IP version",
        ),
        (join("pair", "sip:a", &own_port), Code::InvalidArgument, "relay's own ports"),
        (Peer::new("ann", QUEUING).update(&server, "pair"), Code::NotFound, "is not in session"),
        (
            rpc!(server, revoke_floor, RevokeFloorRequest { name: "pair" }).map(drop),
            Code::InvalidArgument,
            "burst",
        ),
    ];
    assert_eq!(server.show("pair").participant_count, 0);
    let mut three = ["ann", "bob", "cy"].map(|user| Peer::new(user, QUEUING).join(&server, "pair"));
    refusals.push((
        std::mem::replace(&mut three[2], Ok(())),
        Code::ResourceExhausted,
        "takes 2 participants",
    ));
    assert!(three.iter().all(Result::is_ok));
    for (result, code, cause) in refusals {
        let status = result.expect_err(cause);
        assert_eq!(status.code(), code, "{status}");
        assert_has(status.message(), cause);
    }
}

#[test]
fn pages_list_every_session_once() {
    let server = Server::up();
    let names: Vec<String> = (0..25).map(|number| format!("crew {number:02}")).collect();
    for name in names.iter().rev() {
        rpc!(server, create_session, CreateSessionRequest { name: name }).unwrap();
    }
    let (mut pages, mut token) = (Vec::new(), String::new());
    while pages.is_empty() || !token.is_empty() {
        let page =
            rpc!(server, list_sessions, ListSessionsRequest { page_size: 10u32, page_token: token }).unwrap();
        pages.push(page.sessions.into_iter().map(|session| session.name).collect::<Vec<_>>());
        token = page.next_page_token;
    }
    assert_eq!(pages, names.chunks(10).collect::<Vec<_>>());
}

#[test]
fn watch_tells_what_happened_in_order() {
    let server = Server::separate();
    server.create("crew", "--codec amr");
    let watcher = server.spawn("session watch crew");
    watcher.wait_for("watching crew");
    let [ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    bob.request(Priority::Preemptive);
    ann.expect_revoke(4);
    ann.release_at_once();
    ann.expect_taken();
    server.cli("session leave crew --user sip:bob@example.com").ok();
    server.cli("session release crew").ok();

    let printed = watcher.finish().ok().replace("sip:", "").replace("@example.com", "");
    let events: Vec<&str> = printed.lines().skip(1).map(|line| line.split_once("  ").unwrap().1).collect();
    let expected = [
        "ann joins",
        "bob joins",
        "ann is granted the floor (normal priority)",
        "ann is told to stop: Media Burst pre-empted",
        "bob is queued at place 1 (preemptive priority)",
        "ann releases the floor",
        "bob is granted the floor (preemptive priority)",
        "bob loses the floor by leaving",
        "the floor is idle",
        "bob leaves",
        "the session was released",
    ];
    assert_eq!(events, expected);
}

#[test]
fn a_watcher_that_stops_reading_is_ended_and_holds_nobody_up() {
    let server = Server::up_with(&["--leg-messages", "1000000"]);
    server.create("crew", "");
    let [lone] = server.peers("crew", QUEUING, [&"x".repeat(230)]);
    let mut events = block_on(server.client.watch("crew")).unwrap();
    for _ in 0..40_000 / 50 {
        (0..50).for_each(|_| lone.request(Priority::Normal));
        (0..50).for_each(|_| lone.expect_deny(3));
    }
    let status = block_on(async {
        loop {
            if let Err(status) = events.message().await.map(Option::unwrap) {
                break status;
            }
        }
    });
    assert_eq!(status.code(), Code::ResourceExhausted);
}

#[test]
fn a_deadline_is_kept_when_a_service_hangs() {
    let server = Server::separate();
    server.create("crew", "");
    let mut ann = Peer::new("ann", QUEUING);
    server.services[RELAY].process.signal(Signal::SIGSTOP);
    let join = v1::JoinSessionRequest {
        name: "crew".into(),
        user: uri("ann"),
        offer: ann.offer(),
        ..Default::default()
    };
    // Set by hand, so that only the server can enforce it.
    let mut request = Request::new(join);
    request.metadata_mut().insert("grpc-timeout", "2S".parse().unwrap());
    let status = block_on(server.client.sessions().join_session(request)).unwrap_err();
    assert!(matches!(status.code(), Code::DeadlineExceeded | Code::Cancelled), "{status}");

    server.services[RELAY].process.signal(Signal::SIGCONT);
    eventually("the retry succeeded", || ann.join(&server, "crew").is_ok());
    assert_eq!(server.show("crew").participant_count, 1);
}

#[test]
fn health_follows_the_services_behind_the_api() {
    let mut server = Server::separate();
    let mut health = HealthClient::new(channel(&server));
    let mut status = || {
        let request = HealthCheckRequest { service: "talkburst.v1.Sessions".into() };
        block_on(health.check(request)).map(|reply| reply.into_inner().status()).ok()
    };
    eventually("it served", || status() == Some(ServingStatus::Serving));
    server.services[RELAY].process.kill();
    eventually("it stopped serving", || status() == Some(ServingStatus::NotServing));
    assert_has(&server.services[CONTROLLING].get("/readyz"), "waiting for the relay");
    assert_has(&server.services[CONTROLLING].get("/healthz"), "200 OK");
    server.services[RELAY].restart();
    eventually("it served again", || status() == Some(ServingStatus::Serving));
}

#[test]
fn reflection_gives_the_documented_api() {
    use reflection::server_reflection_request::MessageRequest::FileContainingSymbol;
    use reflection::server_reflection_response::MessageResponse::FileDescriptorResponse;
    let server = Server::up();
    let mut client = reflection::server_reflection_client::ServerReflectionClient::new(channel(&server));
    let message_request = Some(FileContainingSymbol("talkburst.v1.Sessions".into()));
    let requests =
        tokio_stream::once(reflection::ServerReflectionRequest { host: String::new(), message_request });
    let reply = block_on(async {
        client.server_reflection_info(requests).await.unwrap().into_inner().message().await
    });
    let Some(FileDescriptorResponse(files)) = reply.unwrap().unwrap().message_response else {
        panic!("no file")
    };
    let file = String::from_utf8_lossy(&files.file_descriptor_proto[0]);
    assert_has(&file, "RevokeFloor");
    assert_has(&file, "Every call may be retried");
}

#[test]
fn a_group_shares_one_port_and_a_users_sessions_do_not() {
    let server = Server::up_with(&["--media-ports", "20000-20003"]);
    let mut ports = Vec::new();
    for session in ["a", "b"] {
        server.create(session, "");
        let [ann, bob, cy] =
            server.peers(session, QUEUING, ["ann", &format!("bob.{session}"), &format!("cy.{session}")]);
        assert_eq!(bob.relay(), cy.relay());
        ports.push(ann.relay());
    }
    assert_ne!(ports[0], ports[1]);
    server.create("c", "");
    assert_has(Peer::new("ann", QUEUING).join(&server, "c").unwrap_err().message(), "widen --media-ports");
    assert_eq!(server.show("c").participant_count, 0);
}
