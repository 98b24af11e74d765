//! Redis behind Sentinel, as a Cluster, and with a password and TLS.

use std::process::Command;

use talkburst_store::Store;

use crate::store::suite;
use crate::support::*;

/// A call with a talker and a queue, whose owner is restarted once `disturb` is over. Nothing may be lost.
fn survives(url: &str, flags: &[&str], disturb: impl FnOnce()) {
    let mut server = Server::up_with(&[&["--redis", url], flags].concat());
    (0..6).for_each(|number| server.create(&format!("crew{number}"), ""));
    server.cli("group create fleet").ok();
    let [mut ann, bob] = server.peers("crew0", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    bob.request(talkburst_client::Priority::Normal);
    bob.expect_queued(0);
    disturb();
    eventually("Redis took changes", || {
        bob.hears(&ann.talk(1));
        server.cli("user set sip:cy@example.com --nick Cy").success
            && server.cli("session create later").success
    });
    // A stop writes back whatever Redis still lacks.
    server.services[0].process.signal(nix::sys::signal::Signal::SIGTERM);
    eventually("it had stopped", || server.services[0].process.has_exited());
    server.services[0].restart();
    server.wait_ready();
    assert_eq!(server.cli("session list").ok().lines().count(), 8);
    assert_has(&server.cli("group list").ok(), "fleet");
    ann.release_at_once();
    while !matches!(bob.next(), talkburst_wire::mbcp::Message::Granted(_)) {}
}

#[test]
fn sessions_follow_the_primary_that_sentinel_names() {
    let password = "requirepass p@ss\nmasterauth p@ss\nrepl-diskless-sync-delay 0\n";
    let mut primary = Redis::configured(free_address(own_ip()), password);
    let at = primary.address.replace(':', " ");
    let _replica = Redis::configured(free_address(own_ip()), &format!("{password}replicaof {at}\n"));
    eventually("the replica was there", || {
        primary.cli(&["-a", "p@ss", "INFO", "replication"]).contains("state=online")
    });
    let lines = format!(
        "sentinel monitor calls {at} 1\nsentinel auth-pass calls p@ss\nsentinel down-after-milliseconds calls 1000\nsentinel failover-timeout calls 3000\nrequirepass other\n"
    );
    let sentinel = Redis::configured(free_address(own_ip()), &lines);
    eventually("the Sentinel knew it", || {
        sentinel.cli(&["-a", "other", "SENTINEL", "REPLICAS", "calls"]).contains("master-link-status\nok")
    });

    // The first Sentinel of the list is away.
    let url = |name| {
        format!(
            "redis+sentinel://:p%40ss@{},{}/{name}?sentinel-password=other",
            free_address(own_ip()),
            sentinel.address
        )
    };
    let refusal = block_on(Store::redis(&url("typo"), None)).err().unwrap().to_string();
    assert!(refusal.contains("know no primary of this name") && !refusal.contains("other"), "{refusal}");
    block_on(async { suite(Store::redis(&url("calls/3"), None).await.unwrap()).await });
    survives(&url("calls"), &[], || primary.stop());
}

#[test]
fn sessions_spread_over_a_cluster() {
    let nodes = [(); 3].map(|()| Redis::configured(free_address(own_ip()), "cluster-enabled yes\n"));
    let addresses = nodes.each_ref().map(|node| node.address.as_str());
    run(Command::new("redis-cli").args(["--cluster-yes", "--cluster", "create"]).args(addresses)).ok();
    eventually("the cluster was up", || {
        nodes.iter().all(|node| node.cli(&["CLUSTER", "INFO"]).contains("cluster_state:ok"))
    });
    let url = format!("redis+cluster://{}", addresses[..2].join(","));
    block_on(async { suite(Store::redis(&url, None).await.unwrap()).await });
    nodes.iter().for_each(|node| drop(node.cli(&["FLUSHALL"])));
    survives(&url, &[], || nodes.iter().for_each(|node| assert_ne!(node.cli(&["DBSIZE"]).trim(), "0")));
}

#[test]
fn redis_takes_a_password_and_tls_with_a_certificate_that_is_trusted() {
    let (folder, address) = (tempfile::TempDir::new().unwrap(), free_address(own_ip()));
    let (ip, port) = address.split_once(':').unwrap();
    run(binary("talkburst").args(["credentials", "init", "--host", ip]).arg(folder.path())).ok();
    let [ca, certificate, key] = ["ca.pem", "service.pem", "service-key.pem"]
        .map(|name| folder.path().join(name).display().to_string());
    let lines = format!(
        "port 0\ntls-port {port}\ntls-cert-file {certificate}\ntls-key-file {key}\ntls-auth-clients no\nrequirepass hunter2\n"
    );
    let mut redis = Redis::configured(address.clone(), &lines);
    let pem = std::fs::read_to_string(&ca).unwrap();
    for (password, ca, cause) in
        [("hunter2", None, "certificate"), ("hunter3", Some(pem.as_str()), "WRONGPASS")]
    {
        let refusal =
            block_on(Store::redis(&format!("rediss://:{password}@{address}"), ca)).err().unwrap().to_string();
        assert!(refusal.contains(cause) && !refusal.contains("hunter"), "{refusal}");
    }
    survives(&format!("rediss://:hunter2@{address}"), &["--redis-ca", &ca], || redis.restart());
}
