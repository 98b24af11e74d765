//! Users and groups.

use talkburst_wire::mbcp::Priority;
use tonic::Code;

use crate::support::*;

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/directory.toml");

fn words(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_group_decides_who_joins_under_what_name_and_at_what_priority() {
    let server = Server::up();
    server.cli(&format!("group create crew --codec amr {QUIET}")).ok();
    server.cli("user set sip:ann@example.com --nick Ann --max-priority high").ok();
    server.cli("group add crew sip:ann@example.com sip:bob@example.com").ok();
    server.cli("group add crew sip:cy@example.com --nick Cyrus --max-priority receive-only").ok();
    assert_eq!(Peer::new("di", QUEUING).join(&server, "crew").unwrap_err().code(), Code::PermissionDenied);
    server.cli("session create crew --codec opus").fails_with("is a group, which has its own settings");

    let [ann, bob, cy] = server.peers("crew", QUEUING, ["ann", "bob", "cy"]);
    for (peer, cap) in [(&ann, "tb_priority=2"), (&bob, "tb_priority=1"), (&cy, "tb_priority=0")] {
        assert_has(&peer.answer, cap);
    }
    cy.request(Priority::Normal);
    cy.expect_deny(5);
    ann.take_floor(&[&cy]);
    assert_eq!(bob.expect_taken().nick_name.unwrap(), "Ann");
    bob.request(Priority::Preemptive);
    bob.expect_queued(0);
    ann.expect_nothing();

    server.cli("group set crew --open").ok();
    Peer::new("di", QUEUING).join(&server, "crew").unwrap();
}

#[test]
fn an_edit_reaches_the_running_session() {
    let server = Server::up();
    server.cli(&format!("group create crew {QUIET}")).ok();
    server.cli("group add crew sip:ann@example.com sip:bob@example.com sip:cy@example.com").ok();
    let [ann, bob, cy] = server.peers("crew", QUEUING, ["ann", "bob", "cy"]);
    ann.take_floor(&[&bob, &cy]);
    server.cli("user set sip:bob@example.com --max-priority preemptive").ok();
    bob.request(Priority::Preemptive);
    ann.expect_revoke(4);
    bob.expect_queued(0);
    server.cli("group remove crew sip:ann@example.com").ok();
    bob.expect_granted(&[&cy]);
    assert_eq!(server.show("crew").participant_count, 2);
    server.cli("group delete crew").ok();
    server.cli("session show crew").fails_with("there is no session");
}

#[test]
fn a_file_loads_whole_and_outlives_the_process_and_an_emptied_redis() {
    let mut server = Server::separate();
    assert_eq!(server.cli(&format!("directory load {EXAMPLE}")).ok(), "2 users and 2 groups changed\n");
    assert_eq!(server.cli(&format!("directory load {EXAMPLE}")).ok(), "nothing changed\n");
    let fleet = server.cli("group show fleet").ok();
    assert_has(&words(&fleet), "fleet (dispatch) Rules --qoe professional --release-on-inactivity=false");
    assert_has(&words(&fleet), "sip:ann@example.com Base preemptive dispatcher 0");

    server.redis.as_mut().unwrap().restart();
    eventually("it was written back", || {
        server.redis.as_ref().unwrap().cli(&["HLEN", "talkburst:{directory}:groups"]).trim() == "2"
    });
    server.services[CONTROLLING].restart();
    server.wait_ready();
    assert_eq!(server.cli("group show fleet").ok(), fleet);
    assert_has(
        &words(&server.cli("user list").ok()),
        "sip:ann@example.com Ann high - no sip:bob@example.com Bob - - no",
    );

    std::fs::write(server.path("one.toml"), "\u{feff}[[group]]\r\nname = 'Zoë'\r\n").unwrap();
    server.cli("directory load one.toml --prune").ok();
    assert_eq!(words(&server.cli("group list").ok()), "NAME TYPE QOE OPEN MEMBERS Zoë chat basic no 0");
}

#[test]
fn a_bad_file_names_its_fault_and_changes_nothing() {
    let server = Server::up_with(&["--directory", EXAMPLE]);
    let before = server.cli("group list").ok();
    let cases = [
        ("nmae = 'x'", "line 4: unknown field `nmae`"),
        ("name = 'x'\nqoe = 'gold'", "line 5: \"gold\" is not a QoE profile: use basic"),
        ("name = 'x'\ntimers = { t1 = '7s' }", "group \"x\": timer t1 must be from 1ms to 6s"),
        ("name = 'x'\ntype = 'adhoc'", "a group's type is"),
        ("name = 'x'\nmembers = [{ uri = 'ann' }]", "not a URI"),
        (
            "name = 'x'\nmembers = [{ uri = 'sip:a', code = 1 }, { uri = 'sip:b', code = 1 }]",
            "sip:a and sip:b both have code 1",
        ),
        ("name = 'good'", "\"good\" is given twice"),
    ];
    for (group, cause) in cases {
        std::fs::write(server.path("in.toml"), format!("[[group]]\nname = 'good'\n[[group]]\n{group}\n"))
            .unwrap();
        server.cli("directory load in.toml --prune").fails_with("in.toml").fails_with(cause);
    }
    std::fs::write(server.path("in.toml"), "").unwrap();
    server.cli("directory load in.toml --prune").fails_with("it has no [[user]]");
    assert_has(&before, "fleet");
    assert_eq!(server.cli("group list").ok(), before);
}
