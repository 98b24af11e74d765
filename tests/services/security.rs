//! Servers with credentials: TLS, tokens, and what each role may do.

use std::path::PathBuf;
use std::process::Command;

use talkburst_client::v1::{self, session_event::Kind};
use tempfile::TempDir;
use tonic::{Code, Status};

use crate::support::*;

struct Credentials(TempDir);

impl Credentials {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        run(binary("talkburst").args(["credentials", "init"]).arg(folder.path())).ok();
        Self(folder)
    }

    fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn flags(&self) -> [&str; 2] {
        ["--credentials", self.0.path().to_str().unwrap()]
    }

    fn token(&self, user: &str, flags: &str) -> String {
        let words = format!("credentials token --user {} {flags}", uri(user));
        run(binary("talkburst").args(words.split_whitespace()).arg(self.0.path())).ok()
    }

    /// A test's server has an address that is not known until it runs, so the certificate is made anew for it.
    fn name(&self, server: &mut Server) {
        let host = server.api.split_once(':').unwrap().0;
        run(binary("talkburst").args(["credentials", "renew", "--host", host]).arg(self.0.path())).ok();
        server.services.last_mut().unwrap().restart();
        server.wait_ready();
    }

    fn caller(&self, server: &Server, user: &str, role: &str) -> Server {
        server.with_token(&self.file("ca.pem"), &self.token(user, &format!("--role {role}")))
    }

    fn administrator(&self, server: &Server) -> Server {
        server.with_token(
            &self.file("ca.pem"),
            &std::fs::read_to_string(self.file("administrator.token")).unwrap(),
        )
    }
}

/// `talkburst up` with the group `crew` of Ann and Bob, and its administrator.
fn secured(flags: &[&str]) -> (Credentials, Server, Server) {
    let credentials = Credentials::new();
    let mut server = Server::up_with(&[&credentials.flags(), flags].concat());
    credentials.name(&mut server);
    let administrator = credentials.administrator(&server);
    crew(&administrator);
    (credentials, server, administrator)
}

fn crew(administrator: &Server) {
    administrator.cli(&format!("group create crew {QUIET}")).ok();
    administrator.cli("group add crew sip:ann@example.com sip:bob@example.com").ok();
}

#[track_caller]
fn assert_denied<T: std::fmt::Debug>(outcome: Result<T, Status>) {
    let status = outcome.unwrap_err();
    assert_eq!(status.code(), Code::PermissionDenied, "{status}");
}

#[test]
fn the_api_needs_tls_and_a_token_of_its_own() {
    let (credentials, server, administrator) = secured(&[]);
    let (other, ca) = (Credentials::new(), credentials.file("ca.pem"));
    server.cli("session list").fails_with("--ca");
    run(server.command("session list").env("TALKBURST_TOKEN", "x")).fails_with("only over TLS");
    other.administrator(&server).cli("session list").fails_with("certificate");
    server.with_token(&ca, "").cli("session list").fails_with("needs a token");
    server
        .with_token(&ca, &other.token("ann", "--role administrator"))
        .cli("session list")
        .fails_with("not one of this server's");

    // Ann's signature under an administrator's claims, and those claims under `"alg": "none"`.
    let [own, wanted] =
        ["user", "administrator"].map(|role| credentials.token("ann", &format!("--role {role}")));
    let [own, wanted] = [&own, &wanted].map(|token| token.split('.').collect::<Vec<_>>());
    for forged in [[own[0], wanted[1], own[2]], ["eyJhbGciOiJub25lIn0", wanted[1], ""]] {
        server.with_token(&ca, &forged.join(".")).cli("session list").fails_with("not one of this server's");
    }
    let brief = server.with_token(&ca, &credentials.token("ann", "--role administrator --valid 1s"));
    eventually("the token expired", || brief.cli("session list").stderr.contains("has expired"));
    administrator.cli("session list").ok();
}

#[test]
fn credentials_are_kept_from_others_and_never_overwritten() {
    use std::os::unix::fs::PermissionsExt;
    let credentials = Credentials::new();
    for secret in ["ca-key.pem", "service-key.pem", "token.key", "administrator.token"] {
        assert_eq!(credentials.file(secret).metadata().unwrap().permissions().mode() & 0o077, 0, "{secret}");
    }
    run(Command::new("openssl")
        .args(["verify", "-x509_strict", "-CAfile"])
        .args(["ca.pem", "service.pem"].map(|name| credentials.file(name))))
    .ok();
    run(binary("talkburst").args(["credentials", "init"]).arg(credentials.0.path()))
        .fails_with("holds credentials already");
    std::fs::write(credentials.file("service.pem"), "nonsense").unwrap();
    run(binary("talkburst-relay").args(credentials.flags())).fails_with("service.pem is not a PEM file");
}

#[test]
fn each_role_is_refused_what_it_may_not_do() {
    let (credentials, server, administrator) = secured(&[]);
    let [ann, cy] = ["ann", "cy"].map(|user| credentials.caller(&server, user, "user"));
    let dispatcher = credentials.caller(&server, "dee", "dispatcher");
    administrator.create("open", "");
    administrator.cli("user set sip:bob@example.com").ok();
    let [_bob] = administrator.peers("crew", QUEUING, ["bob"]);

    for words in [
        "session list",
        "session show crew",
        "session create mine",
        "session create mine --type adhoc --qoe government-use",
        "session invite open sip:bob@example.com",
        "session leave crew --user sip:bob@example.com",
        "session release open",
        "user list",
    ] {
        ann.cli(words).fails_with("needs a dispatcher's token");
        assert!(!dispatcher.cli(words).stderr.contains("token"), "{words}");
    }
    assert_denied(rpc!(ann, watch_session, WatchSessionRequest { name: "crew" }));
    assert_denied(rpc!(ann, revoke_floor, RevokeFloorRequest { name: "crew" }));
    assert_denied(rpc!(ann, remove_stream, RemoveStreamRequest { name: "crew" }));
    assert_denied(rpc!(ann, transfer_role, TransferRoleRequest { name: "crew", user: uri("ann") }));
    assert_denied(rpc!(ann, start_retrieval, StartRetrievalRequest { name: "crew" }));
    assert_denied(rpc!(
        ann,
        join_session,
        JoinSessionRequest { name: "crew", user: uri("ann"), crisis: true }
    ));
    assert_denied(rpc!(ann, directory.get_user, GetUserRequest { user: uri("bob") }));
    assert_denied(rpc!(ann, recordings.replay_recording, ReplayRecordingRequest { user: uri("ann") }));

    for (caller, own) in [(&ann, uri("ann")), (&dispatcher, uri("dee"))] {
        caller.cli("group add crew sip:cy@example.com").fails_with("needs an administrator's token");
        caller.cli("recording delete 1").fails_with("needs an administrator's token");
        assert_denied(Peer::new("bob", QUEUING).join(caller, "crew"));
        assert_denied(Peer::new("bob", QUEUING).update(caller, "crew"));
        assert_denied(rpc!(
            caller,
            join_session,
            JoinSessionRequest { name: "crew", user: &own, poc_box: true }
        ));
        assert_denied(rpc!(caller, watch_invitations, WatchInvitationsRequest { user: uri("bob") }));
        assert_denied(rpc!(caller, watch_invitations, WatchInvitationsRequest { user: &own, poc_box: true }));
        assert_denied(rpc!(caller, decline_invitation, DeclineInvitationRequest { user: uri("bob") }));
        assert_denied(rpc!(caller, invite_users, InviteUsersRequest { name: "crew", inviter: uri("bob") }));
        assert_denied(rpc!(
            caller,
            participating.create_pre_established,
            CreatePreEstablishedRequest { user: uri("bob") }
        ));
        assert_denied(rpc!(caller, participating.hang_up, HangUpRequest { user: uri("bob") }));
        assert_denied(rpc!(caller, participating.open_bridge, OpenBridgeRequest {}));
    }

    // Bob's stay is of the administrator's making.
    let [_bob] = administrator.peers("crew", QUEUING, ["bob"]);
    assert_denied(Peer::new("bob", QUEUING).update(&credentials.caller(&server, "bob", "user"), "crew"));
    // Cy is of no group, and nobody has invited him.
    administrator.create("theirs", "");
    for (name, via_participating) in [("crew", false), ("theirs", false), ("crew", true), ("theirs", true)] {
        let offer = Peer::new("cy", QUEUING).offer();
        assert_denied(rpc!(
            cy,
            join_session,
            JoinSessionRequest {
                name: name,
                user: uri("cy"),
                offer: offer,
                via_participating: via_participating
            }
        ));
    }
    cy.cli("group show crew").fails_with("not a member");
    assert_has(&ann.cli("group show crew").ok(), "bob");
    administrator.cli("session invite theirs sip:cy@example.com").ok();
    Peer::new("cy", QUEUING).join(&cy, "theirs").unwrap();
}

#[test]
fn a_user_has_only_its_own_priority_and_learns_nothing_of_the_private() {
    let (credentials, server, administrator) = secured(&[]);
    let ann = credentials.caller(&server, "ann", "user");
    administrator.create("talks", "--type adhoc");
    let mut bob = Peer::new("bob", QUEUING);
    let joined = rpc!(
        administrator,
        join_session,
        JoinSessionRequest {
            name: "talks",
            user: &bob.user,
            offer: bob.offer(),
            privacy: true,
            invite: vec![uri("ann")]
        }
    )
    .unwrap();
    bob.accept(joined.answer);

    let offer = Peer::new("ann", QUEUING).offer();
    let join = || {
        rpc!(ann, join_session, JoinSessionRequest { name: "talks", user: uri("ann"), offer: &offer })
            .unwrap()
    };
    let own = join();
    assert_has(&own.answer, "tb_priority=1");
    assert_eq!(administrator.show("talks").initiator, uri("bob"));
    let mut events =
        rpc!(ann, watch_session, WatchSessionRequest { name: "talks", participant_id: own.participant_id })
            .unwrap();
    let snapshot = block_on(events.message()).unwrap().unwrap();
    assert!(
        matches!(snapshot.kind, Some(Kind::Snapshot(_))) && !format!("{snapshot:?}").contains("bob"),
        "{snapshot:?}"
    );
    let others = rpc!(
        ann,
        watch_session,
        WatchSessionRequest { name: "talks", participant_id: joined.participant_id }
    );
    assert_eq!(others.unwrap_err().code(), Code::NotFound);

    let invite = |caller: &Server| {
        rpc!(
            caller,
            invite_users,
            InviteUsersRequest { name: "talks", inviter: uri("ann"), users: vec![uri("bob"), uri("cy")] }
        )
    };
    assert!(invite(&ann).unwrap().unreachable.is_empty());

    administrator.cli("user set sip:ann@example.com --max-priority high").ok();
    assert_has(&join().answer, "tb_priority=2");
}

#[test]
fn one_user_cannot_use_up_the_server() {
    let (credentials, server, administrator) = secured(&[]);
    let [ann, bob] = ["ann", "bob"].map(|user| credentials.caller(&server, user, "user"));
    let settings = v1::SessionSettings { r#type: v1::SessionType::Adhoc.into(), ..Default::default() };
    let create = |caller: &Server, number: u32| {
        rpc!(
            caller,
            create_session,
            CreateSessionRequest { name: format!("call{number}"), settings: settings.clone() }
        )
    };
    (0..64).for_each(|number| assert!(create(&ann, number).unwrap().created));
    assert_has(create(&ann, 64).unwrap_err().message(), "has made 64 sessions");
    assert_eq!(create(&bob, 0).unwrap_err().code(), Code::AlreadyExists);
    create(&bob, 64).unwrap();

    let offer = Peer::new("ann", QUEUING).offer();
    let strangers =
        |range: std::ops::Range<u32>| Vec::from_iter(range.map(|number| uri(&format!("nobody{number}"))));
    let join = |invite| {
        rpc!(
            ann,
            join_session,
            JoinSessionRequest { name: "call1", user: uri("ann"), offer: &offer, invite: strangers(invite) }
        )
    };
    assert_has(join(0..10_000).unwrap_err().message(), "131072 bytes at most");
    assert_has(join(0..501).unwrap_err().message(), "500 invitations");
    join(0..500).unwrap();
    let more = rpc!(
        ann,
        invite_users,
        InviteUsersRequest { name: "call1", inviter: uri("ann"), users: strangers(500..501) }
    );
    assert_has(more.unwrap_err().message(), "500 invitations");

    let flood = |caller: &Server| {
        let mut calls = tokio::task::JoinSet::new();
        block_on(async {
            for mut api in std::iter::repeat_n(caller.client.sessions(), 1000) {
                calls.spawn(async move { api.describe_server(v1::DescribeServerRequest {}).await.err() });
            }
            calls.join_all().await.into_iter().flatten().collect::<Vec<_>>()
        })
    };
    eventually("Ann was held back", || {
        flood(&ann).iter().any(|status| status.message().contains("more than 50 calls"))
    });
    rpc!(bob, describe_server, DescribeServerRequest {}).unwrap();
    assert!(flood(&administrator).is_empty());
}

#[test]
fn a_flood_of_connections_harms_only_its_sender() {
    use std::io::Read;
    let (credentials, server, administrator) = secured(&["--max-connections", "6"]);
    let call = |caller: &Server| rpc!(caller, describe_server, DescribeServerRequest {}).map(drop);
    let bob = credentials.caller(&server, "bob", "user");
    let listener = bob.listen("crew", "bob", 1);

    // Of those that never call, only the latest 64 stay.
    let mut silent = Vec::from_iter((0..200).map(|_| std::net::TcpStream::connect(&server.api).unwrap()));
    silent[135].set_read_timeout(Some(std::time::Duration::from_secs(5))).unwrap();
    assert_eq!(silent[135].read(&mut [0]).unwrap(), 0);

    let greedy = [(); 7].map(|()| credentials.caller(&server, "eve", "user"));
    let refusal = greedy.iter().find_map(|eve| call(eve).err()).unwrap();
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    assert_has(refusal.message(), "all of its 6 connections");

    let ann = credentials.caller(&server, "ann", "user");
    run(ann.command("talk crew --user sip:ann@example.com").arg(clip("cy"))).ok();
    listener.finish().ok();
    call(&administrator).unwrap();
}

#[test]
fn calls_without_a_token_are_refused_unread_or_counted() {
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
    let (credentials, server, administrator) = secured(&[]);
    let nobody = server.with_token(&credentials.file("ca.pem"), "");
    block_on(async {
        let mut api = tonic::client::Grpc::new(nobody.client.transport());
        api.ready().await.unwrap();
        let (endless, path) =
            (tokio_stream::pending::<()>(), "/talkburst.v1.Sessions/DescribeServer".parse().unwrap());
        let call = api.client_streaming::<_, (), (), _>(
            tonic::Request::new(endless),
            path,
            tonic_prost::ProstCodec::default(),
        );
        assert_eq!(
            tokio::time::timeout(PATIENCE, call).await.unwrap().unwrap_err().code(),
            Code::Unauthenticated
        );

        let (mut health, mut watches) = (HealthClient::new(nobody.client.transport()), Vec::new());
        while let Ok(watch) = health.watch(HealthCheckRequest::default()).await {
            watches.push(watch);
            assert!(watches.len() <= 1024);
        }
        assert!(watches.len() > 1000);
        administrator.client.sessions().describe_server(v1::DescribeServerRequest {}).await.unwrap();
    });
}

#[test]
fn a_stream_that_is_not_read_is_ended_and_one_that_is_only_quiet_is_not() {
    let server = Server::up();
    server.create("crew", "");
    let [ann, _bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    let session = rpc!(server, get_session, GetSessionRequest { name: "crew" }).unwrap();
    let [request, idle] = [0, 1].map(|index| v1::WatchSessionRequest {
        name: "crew".into(),
        participant_id: session.participants[index].id,
        ..Default::default()
    });
    let (mut quiet, mut unread) = block_on(async {
        let endpoint = tonic::transport::Endpoint::from_shared(format!("http://{}", server.api)).unwrap();
        let mut narrow =
            v1::sessions_client::SessionsClient::new(endpoint.initial_stream_window_size(16).connect_lazy());
        let quiet = server.client.sessions().watch_session(idle).await.unwrap().into_inner();
        let mut unread = Vec::new();
        for _ in 0..4 {
            unread.push(narrow.watch_session(request.clone()).await.unwrap().into_inner());
        }
        // The snapshot has filled the window, so this event waits.
        ann.request(talkburst_wire::mbcp::Priority::Normal);
        // A participant has four watchers at most, so a fifth shows when the Controlling Function has lost one.
        let mut refusals = 0;
        while server.client.sessions().watch_session(request.clone()).await.is_err() {
            refusals += 1;
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        }
        assert!(refusals > 0);
        (quiet, unread.remove(0))
    });
    server.cli("session release crew").ok();
    block_on(async {
        assert!(matches!(unread.message().await.unwrap().unwrap().kind, Some(Kind::Snapshot(_))));
        assert!(matches!(unread.message().await.unwrap().unwrap().kind, Some(Kind::Floor(_))));
        assert_has(unread.message().await.unwrap_err().message(), "not read for 30 s");
        while !matches!(quiet.message().await.unwrap().unwrap().kind, Some(Kind::Released(_))) {}
    });
}

#[test]
fn users_talk_call_send_and_play_through_separate_services_that_trust_only_each_other() {
    let credentials = Credentials::new();
    let flags = [&credentials.flags()[..], &["--log-json", "--log", "debug"]].concat();
    let (mut server, camera) = (Server::separate_with(&flags), ContentServer::camera());
    credentials.name(&mut server);
    let recorder = server.recorder(binary("talkburst-recorder"), &flags);
    let emcs = server.emcs(&[&flags[..], &["--emcs-allow", &camera.address.to_string()]].concat());
    let administrator = credentials.administrator(&server);
    let [ann, bob, cy] = ["ann", "bob", "cy"].map(|user| credentials.caller(&server, user, "user"));
    crew(&administrator);

    let listener = bob.listen("crew", "bob", 3);
    run(ann.command("talk crew --user sip:ann@example.com --via-participating").arg(clip("cy"))).ok();
    ann.cli("send crew --user sip:ann@example.com --text hello").ok();
    let mut player =
        ann.spawn(&format!("play crew {} --user sip:ann@example.com", camera.url("rtsp", "/gate")));
    player.wait_for("playing");
    assert!(rpc!(cy, stop_retrieval, StopRetrievalRequest { name: "crew" }).is_err());
    player.type_line("stop");
    player.finish().ok();
    listener.wait_for("hello");
    drop(listener);
    assert_same_sound(&decode(&bob.path("bob/0001-ann.opus")), &decode(&clip("cy")), "what Bob heard");

    administrator.cli("user set sip:cy@example.com --poc-box").ok();
    run(ann.command("call sip:cy@example.com --user sip:ann@example.com").arg(clip("cy"))).ok();
    let list = |caller: &Server| {
        rpc!(caller, recordings.list_recordings, ListRecordingsRequest {}).unwrap().recordings
    };
    eventually("Cy had a recording", || list(&cy).len() == 1);
    let fetch = format!("recording fetch {}", list(&cy)[0].id);
    assert!(list(&bob).is_empty());
    bob.cli("recording list --user sip:cy@example.com").fails_with("only its own");
    bob.cli(&fetch).fails_with("no recording");
    cy.cli(&fetch).ok();

    // An administrator's token is nothing to a service that wants a certificate.
    run(administrator.command("session list").env("TALKBURST_API", &server.controlling))
        .fails_with("cannot reach");
    let key = std::fs::read_to_string(credentials.file("token.key")).unwrap();
    for service in server.services.iter().chain([&recorder, &emcs]) {
        let log = service.process.printed();
        assert!(!log.is_empty() && !log.contains("eyJ") && !log.contains(key.trim()), "{log}");
        log.lines().for_each(|line| {
            assert!(serde_json::from_str::<serde_json::Value>(line).unwrap()["level"].is_string())
        });
    }
}

#[test]
fn a_ue_box_answers_with_its_user_s_token() {
    let (credentials, server, _) = secured(&[]);
    let (token, listen) = (server.path("bob.token"), free_address(own_ip()));
    std::fs::write(&token, credentials.token("bob", "")).unwrap();
    let [ca, token, folder] =
        [credentials.file("ca.pem"), token, server.path("box")].map(|path| path.display().to_string());
    let flags = [
        "--ue",
        &uri("bob"),
        "--api",
        &server.api,
        "--ca",
        &ca,
        "--token-file",
        &token,
        "--listen",
        &listen,
        "--recordings",
        &folder,
    ];
    let own = Service::start("talkburst-recorder", own_ip(), &flags);
    own.wait_ready();
    let ann = credentials.caller(&server, "ann", "user");
    run(ann.command("talk hello --user sip:ann@example.com --invite sip:bob@example.com").arg(clip("cy")))
        .ok();
    eventually("it had the call", || {
        run(binary("talkburst").args(["--api", &listen, "recording", "list"])).ok().contains("2.3s")
    });
}

#[test]
fn a_dispatcher_sends_an_alert_and_a_user_calls_a_member() {
    let (credentials, server, administrator) = secured(&[]);
    let [ann, bob] = ["ann", "bob"].map(|user| credentials.caller(&server, user, "user"));
    administrator.cli("group add crew sip:bob@example.com --code 2").ok();
    let listener = bob.listen("crew", "bob", 2);
    assert_has(&run(ann.command("alert crew").arg(clip("cy"))).stdout, "needs a dispatcher's token");
    run(credentials.caller(&server, "dee", "dispatcher").command("alert crew").arg(clip("cy"))).ok();
    run(ann.command("call crew --user sip:ann@example.com --member sip:bob@example.com").arg(clip("cy")))
        .ok();
    listener.finish().ok();
}

#[test]
fn only_an_administrator_drains_and_a_dispatcher_sees_nobody_s_keys() {
    let (credentials, mut server, administrator) = secured(&[]);
    let (ann, dispatcher) =
        (credentials.caller(&server, "ann", "user"), credentials.caller(&server, "di", "dispatcher"));
    assert_denied(rpc!(ann, cluster.list_nodes, ListNodesRequest {}));
    let relay = rpc!(dispatcher, cluster.list_nodes, ListNodesRequest {}).unwrap().nodes.remove(2).name;
    assert_denied(rpc!(dispatcher, cluster.drain_relay, DrainRelayRequest { name: &relay }));
    rpc!(administrator, cluster.drain_relay, DrainRelayRequest { name: &relay }).unwrap();

    // What instances tell each other gives a user nothing.
    let mut request = tonic::Request::new(v1::ListSessionsRequest::default());
    request.metadata_mut().insert("talkburst-passed-on", "1".parse().unwrap());
    assert_denied(block_on(ann.client.sessions().list_sessions(request)));

    server = Server::separate_with(&credentials.flags());
    credentials.name(&mut server);
    crew(&credentials.administrator(&server));
    let callers =
        [credentials.caller(&server, "ann", "user"), credentials.caller(&server, "di", "dispatcher")];
    let _listener = Audience::join(&callers[0], "crew", "ann");
    let streams = callers.each_ref().map(|caller| {
        rpc!(caller, watch_session, WatchSessionRequest { name: "crew", participant_id: 1u32 }).unwrap()
    });
    server.services[RELAY].restart();
    let [own, other] = streams.map(|mut events| {
        loop {
            if let Some(Kind::Renegotiated(new)) = block_on(events.message()).unwrap().unwrap().kind {
                break new.answer;
            }
        }
    });
    assert!(own.contains("a=crypto") && other.is_empty(), "{other}");
}
