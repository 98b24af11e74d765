//! The examples that the documentation points to.

use std::path::Path;
use std::process::Command;

use crate::support::*;

#[test]
fn the_rust_examples_talk_and_listen() {
    let server = Server::up();
    let listener = Running::start(binary("examples/listen").arg(&server.api));
    listener.wait_for("listening");
    assert_has(&run(binary("examples/talk").arg(&server.api).arg(clip("cy"))).ok(), "granted");
    listener.wait_for("sip:ann@example.com is talking");
    listener.wait_for(" packets");
}

#[test]
fn the_python_example_makes_a_group_and_follows_its_floor() {
    let (server, root) = (Server::up(), Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    let python = || Command::new(root.join("target/peers/bin/python"));
    let outputs =
        ["python_out", "grpc_python_out"].map(|flag| format!("--{flag}={}", server.path("").display()));
    let protos = ["talkburst/v1/sessions.proto", "talkburst/v1/directory.proto"];
    run(python()
        .args(["-m", "grpc_tools.protoc", "-I."])
        .args(outputs)
        .args(protos)
        .current_dir(root.join("proto")))
    .ok();
    let watcher = Running::start(
        python()
            .arg(root.join("examples/watch.py"))
            .arg(&server.api)
            .env_clear()
            .env("PYTHONPATH", server.path("")),
    );
    watcher.wait_for("watching crew");
    let [ann, bob] = ["ann", "bob"].map(|user| {
        let mut peer = Peer::new(user, QUEUING);
        peer.join(&server, "crew").map(|()| peer.expect_idle()).unwrap();
        peer
    });
    ann.take_floor(&[&bob]);
    watcher.wait_for("sip:ann@example.com has the floor");
}
