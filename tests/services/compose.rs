//! The compose cluster under faults, as its clients notice them. `scripts/fault-test` starts it, and runs these.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::{Duration, Instant, SystemTime};

use talkburst_client::Client;
use talkburst_client::v1::node::Kind;
use tempfile::NamedTempFile;

use crate::support::*;

const PROJECT: &str = "talkburst-fault-test";
const APIS: [&str; 2] = ["172.30.77.11:7400", "172.30.77.12:7400"];
const GROUPS: usize = 20;
const SERVICES: [(&str, u8); 10] = [
    ("redis", 10),
    ("participating-1", 11),
    ("participating-2", 12),
    ("relay-1", 21),
    ("relay-2", 22),
    ("controlling-1", 31),
    ("controlling-2", 32),
    ("emcs", 41),
    ("recorder", 42),
    ("console", 43),
];

fn docker(words: &str) -> String {
    run(Command::new("docker").args(words.split(' '))).ok().trim().to_owned()
}

fn container(service: &str) -> String {
    let label = "--filter label=com.docker.compose";
    let id = docker(&format!("ps --all --quiet {label}.project={PROJECT} {label}.service={service}"));
    assert!(!id.is_empty(), "there is no {service}; run scripts/fault-test");
    id
}

struct Cluster {
    administrator: Server,
    clients: [Client; 2],
    ca: NamedTempFile,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Killed,
    Stopped,
    Paused,
    CutOff,
}

impl Cluster {
    fn reach() -> Self {
        for (service, _) in SERVICES {
            let id = container(service);
            eventually(&format!("{service} was healthy"), || {
                docker(&format!("inspect --format {{{{.State.Health.Status}}}} {id}")) == "healthy"
            });
            assert_ne!(docker(&format!("exec {id} id -u")), "0", "{service}");
        }
        let [pem, token] = ["ca.pem", "administrator.token"]
            .map(|name| docker(&format!("exec {} cat /credentials/{name}", container("emcs"))));
        let ca = NamedTempFile::new().unwrap();
        std::fs::write(&ca, &pem).unwrap();
        let clients = block_on(async {
            [0, 1].map(|first| {
                Client::with_tls(&format!("{},{}", APIS[first], APIS[1 - first]), &pem, Some(&token)).unwrap()
            })
        });
        let cluster =
            Self { administrator: Server::at(&APIS.join(",")).with_token(ca.path(), &token), clients, ca };
        cluster.wait_until_whole();
        cluster
    }

    fn wait_until_whole(&self) {
        for (service, _) in &SERVICES[1..] {
            let probe = ["exec", &container(service), "talkburst", "node", "probe", "127.0.0.1:7401"];
            eventually(&format!("{service} was ready"), || run(Command::new("docker").args(probe)).success);
        }
        eventually("every node was there", || {
            rpc!(self.administrator, cluster.list_nodes, ListNodesRequest {})
                .is_ok_and(|listed| listed.nodes.iter().filter(|node| node.ready).count() == 8)
        });
    }

    /// Of the two services of a kind, the one that has more to lose.
    fn busier(&self, kind: &str) -> String {
        let gauge = match kind {
            "controlling" => "talkburst_sessions",
            "participating" => "talkburst_participating_users",
            "relay" => "talkburst_relay_sessions",
            single => return single.to_owned(),
        };
        let both = SERVICES.iter().filter(|service| service.0.starts_with(kind));
        both.max_by_key(|service| metric(&format!("172.30.77.{}:7401", service.1), gauge, ""))
            .unwrap()
            .0
            .to_owned()
    }

    fn relay(&self, service: &str) -> String {
        let nodes = rpc!(self.administrator, cluster.list_nodes, ListNodesRequest {}).unwrap().nodes;
        nodes
            .into_iter()
            .filter(|node| node.kind() == Kind::Relay)
            .nth(usize::from(service == "relay-2"))
            .unwrap()
            .name
    }

    /// Keeps a service away for so long, and returns when it was started again.
    fn disturb(&self, service: &str, fault: Fault, time: Duration) -> SystemTime {
        let (id, host) = (container(service), SERVICES.iter().find(|known| known.0 == service).unwrap().1);
        let (harm, cure) = match fault {
            Fault::Killed => ("kill".to_owned(), "start".to_owned()),
            Fault::Stopped => ("stop".to_owned(), "start".to_owned()),
            Fault::Paused => ("pause".to_owned(), "unpause".to_owned()),
            Fault::CutOff => (
                format!("network disconnect {PROJECT}_default"),
                format!("network connect --ip 172.30.77.{host} {PROJECT}_default"),
            ),
        };
        docker(&format!("{harm} {id}"));
        std::thread::sleep(time);
        docker(&format!("{cure} {id}"));
        let started = docker(&format!("inspect --format {{{{.State.StartedAt}}}} {id}"));
        let started = run(Command::new("date").args(["+%s.%N", "-d", &started])).ok();
        // One that was given up must first find that out, and be started again.
        std::thread::sleep(Duration::from_secs(1));
        self.wait_until_whole();
        SystemTime::UNIX_EPOCH + Duration::from_secs_f64(started.trim().parse().unwrap())
    }
}

/// Prints each row, and keeps what has missed its target for the end.
struct Table {
    judges_times: bool,
    misses: Vec<String>,
}

impl Table {
    fn row(&mut self, fault: &str, damage: &Damage, may_lose: bool, time: Option<(Duration, u64)>) {
        let Damage { deliveries, lost_packets, lost_places, overlaps, without_floor, silence, .. } = damage;
        println!(
            "| {fault} | {deliveries} | {lost_packets} | {lost_places} | {overlaps} | {:.2} | {:.2} |",
            without_floor.as_secs_f64(),
            silence.as_secs_f64()
        );
        let is_late =
            self.judges_times && time.is_some_and(|(taken, seconds)| taken > Duration::from_secs(seconds));
        if *overlaps > 0 || (!may_lose && lost_packets + lost_places > 0) || is_late {
            self.misses.push(format!("{fault}: {damage:?}, {time:?}"));
        }
    }
}

#[test]
#[ignore = "scripts/fault-test runs it"]
fn calls_survive_each_fault() {
    let (cluster, is_short) =
        (Cluster::reach(), std::env::var_os("FAULTS").is_some_and(|faults| faults == "short"));
    let crowd = Crowd::gather(&cluster.administrator, &cluster.clients, GROUPS, true);
    let (mut table, seconds) = (Table { judges_times: !is_short, misses: Vec::new() }, Duration::from_secs);
    println!(
        "\n| Fault | Deliveries | Lost | Places lost | Overlaps | No floor, s | Silence, s |\n|---|---|---|---|---|---|---|"
    );
    table.row("None", &crowd.damage(), false, None);

    let faults = if is_short { &[Fault::Killed][..] } else { &[Fault::Killed, Fault::Paused, Fault::CutOff] };
    for kind in ["controlling", "participating", "relay", "emcs", "recorder", "redis"] {
        for &fault in faults.iter().filter(|_| !is_short || !["emcs", "recorder"].contains(&kind)) {
            let away = if kind == "redis" && fault == Fault::Killed && !is_short { 60 } else { 6 };
            cluster.disturb(&cluster.busier(kind), fault, seconds(away));
            let damage = crowd.damage();
            let time = if kind == "relay" { (damage.silence, 5) } else { (damage.without_floor, 2) };
            table.row(&format!("{kind}: {fault:?} for {away} s"), &damage, kind == "relay", Some(time));
        }
    }

    for service in ["controlling-1", "controlling-2", "participating-1", "participating-2"] {
        cluster.disturb(service, Fault::Stopped, Duration::ZERO);
    }
    table.row("Rolling restart of controlling and participating", &crowd.damage(), false, None);

    // With the other relay drained, the sessions wait for this one however long Docker takes.
    let (drained, restarted) =
        if cluster.busier("relay") == "relay-1" { ("relay-1", "relay-2") } else { ("relay-2", "relay-1") };
    cluster.administrator.cli(&format!("node drain {} --wait 25s", cluster.relay(drained))).ok();
    table.row("relay: drained", &crowd.damage(), true, None);
    let started = cluster.disturb(restarted, Fault::Killed, Duration::ZERO);
    let damage = crowd.damage();
    let back = damage.voice_back.and_then(|back| back.duration_since(started).ok()).unwrap_or_default();
    table.row(
        &format!("relay: restarted; voice back {back:.2?} after its start"),
        &damage,
        true,
        Some((back, 1)),
    );
    cluster.administrator.cli(&format!("node drain {} --undo", cluster.relay(drained))).ok();

    drop(crowd);
    (0..GROUPS)
        .for_each(|number| drop(cluster.administrator.cli(&format!("session release group-{number}")).ok()));
    assert!(table.misses.is_empty(), "{:#?}", table.misses);
}

#[test]
#[ignore = "scripts/fault-test runs it"]
fn a_thousand_participants_share_a_few_ports() {
    let (cluster, began) = (Cluster::reach(), Instant::now());
    let (server, mut ports, mut joined) = (&cluster.administrator, BTreeSet::new(), Vec::new());
    for group in 0..10 {
        let name = format!("large-{group}");
        server.create(&name, "");
        let mut peers = Vec::from_iter(
            (0..100)
                .map(|member| Peer::at(&format!("user-{group}-{member}"), QUEUING, [172, 30, 77, 1].into())),
        );
        peers.iter_mut().for_each(|peer| peer.join(server, &name).map(|()| peer.expect_idle()).unwrap());
        ports.extend(peers.iter().map(Peer::relay));
        let (talker, listeners) = peers.split_first_mut().unwrap();
        talker.take_floor(&Vec::from_iter(&*listeners));
        let packets = talker.talk(3);
        listeners.iter().for_each(|listener| listener.hears(&packets));
        joined.push(peers);
    }
    let sessions = rpc!(server, list_sessions, ListSessionsRequest {}).unwrap().sessions;
    assert_eq!(sessions.iter().map(|session| session.participant_count).sum::<u32>(), 1000);
    println!("1,000 participants joined in {:.1?}, on {} pairs of ports", began.elapsed(), ports.len());
    assert!(ports.len() <= 32);
    sessions.iter().for_each(|session| drop(server.cli(&format!("session release {}", session.name)).ok()));
}

#[test]
#[ignore = "scripts/fault-test runs it"]
fn the_host_talks_sends_and_records_through_the_published_api() {
    let cluster = Cluster::reach();
    let token = docker(&format!("exec {} cat /credentials/administrator.token", container("emcs")));
    let server = Server::at("127.0.0.1:7400,127.0.0.1:7402").with_token(cluster.ca.path(), &token);
    server.cli("group create crew --open --record --require-srtp").ok();
    let listener = server.listen("crew", "bob", 2);
    server.cli(&format!("talk crew --user sip:ann@example.com {}", clip("cy").display())).ok();
    server.cli("send crew --user sip:ann@example.com --via-participating --text Hello").ok();
    listener.finish().ok();
    eventually("both were recorded", || {
        server.cli("recording list").ok().matches("sip:ann@example.com").count() == 2
    });
    server.cli("group delete crew").ok();
}
