//! `demo`, `up`, configuration and output.

use std::net::{TcpListener, UdpSocket};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::*;

#[test]
fn the_demo_queues_one_client_and_lets_another_preempt() {
    let out = tempfile::tempdir().unwrap();
    let printed = run(binary("talkburst").args(["demo", "--out"]).arg(out.path())).ok();
    let mut rest = printed.as_str();
    for line in [
        "Ann is granted",
        "Bob is queued",
        "Bob is granted",
        "Bob is told to stop",
        "Cy is granted",
        "is idle",
    ] {
        rest = rest
            .split_once(line)
            .unwrap_or_else(|| panic!("{line:?} is missing or out of order in:\n{printed}"))
            .1;
    }
    for (file, talker) in [("bob/0001-Ann.wav", "ann"), ("cy/0001-Ann.wav", "ann"), ("ann/0002-Cy.wav", "cy")]
    {
        assert_same_sound(&decode(&out.path().join(file)), &decode(&clip(talker)), file);
    }
    assert!(decode(&out.path().join("ann/0001-Bob.wav")).len() < decode(&clip("bob")).len());
}

#[test]
fn up_says_what_to_try_and_stops_cleanly_with_clients_attached() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut server = Server::up();
        server.create("crew", "");
        let watcher = server.spawn("session watch crew");
        watcher.wait_for("watching");
        let process = server.services.remove(0).process;
        process.wait_for("Ctrl-C");
        process.signal(signal);
        let finished = process.finish();
        assert_eq!(finished.stderr, "");
        assert_has(
            &finished.ok(),
            &format!("export TALKBURST_API={}\n  talkburst session create", server.api),
        );
        watcher.finish().fails_with("the server is stopping");
        server
            .cli("session list")
            .fails_with(&format!("cannot reach the server at {}: Connection refused", server.api));
    }
}

#[test]
fn a_failure_to_start_takes_one_line() {
    let (ip, folder) = (own_ip(), tempfile::tempdir().unwrap());
    let tcp = TcpListener::bind((ip, 0)).unwrap();
    let (taken, _udp) = (tcp.local_addr().unwrap(), UdpSocket::bind((ip, 25_001)).unwrap());
    let closed = free_address(ip);
    let cases = [
        (format!("--api {taken}"), "", format!("cannot listen on {taken} (--api): Address already in use")),
        ("--media-ports 25000-25009".into(), "", format!("cannot bind UDP {ip}:25001")),
        (
            format!("--redis redis://:secret@{closed}"),
            "",
            format!("cannot use Redis at {closed}: Connection refused"),
        ),
        ("--redis nonsense".into(), "", "the Redis URL is not like".into()),
        ("--redis unix:/redis://:secret@host".into(), "", "the Redis URL is not like".into()),
        ("--api 0.0.0.0:0".into(), "", "add --insecure".into()),
        ("--media-ip 0.0.0.0".into(), "", "give the address that clients reach".into()),
        (
            String::new(),
            "media-prots = '1-2'",
            "unknown key \"media-prots\"; did you mean \"media-ports\"?".into(),
        ),
        (String::new(), "[server]\nx = 1", "unknown key \"server\"; the keys are".into()),
        (String::new(), "workers = 'many'", "up.toml: invalid value 'many' for '--workers".into()),
        (String::new(), "\n\nlog = debug", "up.toml, line 3:".into()),
        (String::new(), "version = 2", "it has version 2".into()),
    ];
    for (flags, file, cause) in cases {
        std::fs::write(folder.path().join("up.toml"), file).unwrap();
        let mut command = binary("talkburst");
        command.args(["up", "--config", "up.toml"]).args(flags.split_whitespace()).current_dir(&folder);
        let free = format!("{ip}:0");
        command.envs([
            ("TALKBURST_API", &free),
            ("TALKBURST_HTTP", &free),
            ("TALKBURST_MEDIA_IP", &ip.to_string()),
        ]);
        let finished = run(&mut command).fails_with(&cause);
        assert!(finished.stderr.lines().count() == 1 && !finished.stderr.contains("secret"), "{finished:#?}");
    }
}

#[test]
fn flags_override_the_environment_which_overrides_the_file() {
    let (ip, file) = (own_ip(), tempfile::NamedTempFile::new().unwrap());
    let text = format!(
        "\u{feff}version = 1\r\napi = '{ip}:22001'\r\nhttp = '{ip}:22002'\r\nmedia_ip = '{ip}'\r\nmedia-ports = '22100-22101'\r\n"
    );
    std::fs::write(&file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    let mut command = binary("talkburst");
    command.args(["up", "--media-ports", "22300-22301", "--config"]).arg(file.path());
    let up = Running::start(
        command.env("TALKBURST_HTTP", format!("{ip}:22003")).env("TALKBURST_MEDIA_PORTS", "22200-22201"),
    );
    for setting in [
        format!("API       {ip}:22001"),
        format!("{ip}:22003/metrics"),
        format!("{ip}, UDP ports 22300-22301"),
    ] {
        up.wait_for(&setting);
    }
}

#[test]
fn results_come_as_tables_or_json() {
    let server = Server::up();
    server.create("crew", "--type prearranged --codec amr");
    server.peers("crew", "imp_mb_req=0", ["ann"]);
    let words = |text: String| {
        text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
    };
    let list: Vec<String> = words(server.cli("session list").ok());
    assert_eq!(
        list,
        ["NAME TYPE CODEC PARTICIPANTS TALKER QUEUED", "crew prearranged AMR/8000;octet-align=1 1 - 0"]
    );
    let shown: Value = serde_json::from_str(&server.cli("session show crew --json").ok()).unwrap();
    assert_eq!(shown["participants"][0]["user"], "sip:ann@example.com");
    assert_eq!(
        (&shown["floors"][0]["state"], &shown["settings"]["timers"]["t1"]),
        (&"STATE_IDLE".into(), &"6s".into())
    );
    assert_eq!(server.cli("session show none").fails_with("there is no session \"none\"").stdout, "");
    server.cli("session create x --timer t1=7s").fails_with("t1 must be from 1ms to 6s");
    server.cli("listen none --user sip:a@b --out .").fails_with("create it with `talkburst session create`");
}

#[test]
fn listen_ends_with_its_session_or_on_a_signal() {
    let server = Server::up();
    server.create("crew", "");
    let [stopped, removed, released] = ["ann", "bob", "cy"].map(|user| server.listen("crew", user, 9));
    let [mut di] = server.peers("crew", QUEUING, ["di"]);
    di.take_floor(&[]);
    di.talk(10);
    eventually("a file was open", || server.path("ann/0001-di.amr").exists());
    stopped.signal(Signal::SIGINT);
    assert_has(&stopped.finish().ok(), "0001-di.amr");
    server.cli("session leave crew --user sip:bob@example.com").ok();
    assert_has(&removed.finish().fails_with("was removed").stdout, "10 packets");
    assert_eq!(server.show("crew").participant_count, 2);
    server.cli("session release crew").ok();
    assert_has(&released.finish().ok(), "10 packets");
}
