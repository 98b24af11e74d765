//! `talkburst load`. Its thresholds are wide here, since tests share the machine.

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::*;

const SCENARIO: &str = r#"name = "Zoë's <b>shift</b>"
ramp = "1s"
duration = "5s"

[[group]]
count = 2
size = 5
talk = "600ms"
pause = "200ms"
contention = 1.0
churn = 30.0

[[group]]
count = 2
size = 3
talk = "400ms"
pause = "400ms"
srtp = true
via-participating = true

[thresholds]
access = "20s"
mouth-to-ear = "20s"
loss = 0.5
clipped = 0.5
errors = 20
"#;

fn with_scenario(text: &str) -> Server {
    let server = Server::up();
    std::fs::write(server.path("shift.toml"), text).unwrap();
    server
}

fn start(server: &Server) -> (Running, [Running; 2]) {
    let address = free_address(own_ip());
    let workers = [(); 2].map(|()| server.spawn(&format!("load worker --coordinator {address}")));
    (
        server.spawn(&format!("load run shift.toml --workers 2 --listen {address} --json --html shift.html")),
        workers,
    )
}

#[test]
fn two_workers_give_one_report_that_agrees_with_the_relay() {
    let server = with_scenario(SCENARIO);
    let (coordinator, workers) = start(&server);
    let finished = coordinator.finish();
    assert_has(&finished.stderr, " of 16 joined");
    let report: Value = serde_json::from_str(&finished.ok()).unwrap();
    workers.into_iter().for_each(|worker| drop(worker.finish().ok()));
    let number = |path: &str| {
        report.pointer(path).and_then(Value::as_u64).unwrap_or_else(|| panic!("no {path} in {report}"))
    };
    assert!(
        number("/workers/0/heard") > 0
            && number("/workers/0/heard") + number("/workers/1/heard") == number("/counts/heard"),
        "{report}"
    );
    assert_eq!(number("/times/access/count") + number("/times/queued/count"), number("/counts/bursts"));
    assert!(number("/times/join/count") > 16 && number("/counts/heard") > number("/counts/sent"), "{report}");
    assert!(server.services[0].metric("talkburst_relay_packets_sent_total", "") >= number("/counts/heard"));
    assert!(rpc!(server, list_sessions, ListSessionsRequest {}).unwrap().sessions.is_empty());

    let page = std::fs::read_to_string(server.path("shift.html")).unwrap();
    assert_has(&page, "Zoë&apos;s &lt;b&gt;shift");
    assert!(
        page.matches("<polyline").count() == 10 && !page.contains("://") && !page.contains("NaN"),
        "{page}"
    );
}

#[test]
fn a_stall_of_the_server_shows_in_the_times_and_misses_the_threshold() {
    let server = with_scenario(
        &SCENARIO
            .replace("mouth-to-ear = \"20s\"", "mouth-to-ear = \"300ms\"\npercentile = 100.0")
            .replace("talk = \"400ms\"", "talk = \"4s\"")
            .replace("\"5s\"", "\"8s\""),
    );
    let run = server.spawn("load run shift.toml");
    eventually("they talked", || {
        server.services[0].metric("talkburst_relay_packets_received_total", "") > 300
    });
    server.services[0].process.signal(Signal::SIGSTOP);
    std::thread::sleep(std::time::Duration::from_secs(1));
    server.services[0].process.signal(Signal::SIGCONT);
    assert_has(&run.finish().fails_with("missed: Mouth-to-ear, p100").stdout, "MISSED");
}

#[test]
fn a_stalled_worker_is_named_as_the_bottleneck_and_a_lost_one_fails_the_run() {
    let server = with_scenario(&SCENARIO.replace("\"5s\"", "\"8s\""));
    let (coordinator, [stalled, mut lost]) = start(&server);
    coordinator.wait_for("   3 s");
    stalled.signal(Signal::SIGSTOP);
    std::thread::sleep(std::time::Duration::from_secs(2));
    stalled.signal(Signal::SIGCONT);
    lost.kill();
    assert_has(
        &coordinator.finish().fails_with("Workers that did not finish").stdout,
        "The generator was a bottleneck",
    );
}

#[test]
fn a_bad_scenario_is_refused_by_its_cause() {
    let server = with_scenario("");
    for (from, to, cause) in [
        ("size = 5", "size = 1", "size must be from 2"),
        ("churn", "chrun", "line 11: unknown field `chrun`"),
        ("\"5s\"", "5", "write a time"),
        ("contention = 1.0", "contention = nan", "contention is a share"),
    ] {
        std::fs::write(server.path("shift.toml"), SCENARIO.replace(from, to)).unwrap();
        server.cli("load run shift.toml").fails_with(cause);
    }
    let saved = "\u{feff}".to_owned() + &SCENARIO.replace('\n', "\r\n");
    std::fs::write(
        server.path("shift.toml"),
        saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    server.cli("load run shift.toml --html no/such.html").fails_with("no/such.html");
    server
        .cli(&format!("load run shift.toml --workers 1 --wait 100ms --listen {}", free_address(own_ip())))
        .fails_with("only 0 of 1 workers");
}
