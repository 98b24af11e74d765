//! Our MSRP and RTSP, as tshark and Kamailio take them.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use crate::support::*;

/// A server whose TCP port tshark watches, printing these fields of each frame of `protocol`.
fn watched(protocol: &str, fields: &str, flags: &[&str]) -> (Server, Running) {
    let tcp: SocketAddr = free_address(own_ip()).parse().unwrap();
    let server = Server::up_with(&[&["--tcp", &tcp.to_string()], flags].concat());
    server.create("crew", "");
    let (filter, decode_as) = (
        format!("host {} and tcp port {}", tcp.ip(), tcp.port()),
        format!("tcp.port=={},{protocol}", tcp.port()),
    );
    let mut command = Command::new("tshark");
    command.args([
        "-n",
        "-l",
        "-i",
        "lo",
        "-f",
        &filter,
        "-d",
        &decode_as,
        "-T",
        "fields",
        "-E",
        "separator=|",
    ]);
    let fields = ["frame.protocols", "_ws.malformed"].into_iter().chain(fields.split(' '));
    let tshark = Running::start(command.args(fields.flat_map(|field| ["-e", field])));
    eventually("tshark could capture on loopback", || {
        TcpStream::connect(tcp).is_ok() && tshark.printed().contains("ip:tcp")
    });
    (server, tshark)
}

#[test]
fn tshark_decodes_our_msrp() {
    let (server, tshark) =
        watched("msrp", "msrp.method msrp.status.code msrp.content.type msrp.status msrp.cnt.flg", &[]);
    let _bob = server.listen("crew", "bob", 1);
    server.cli("send crew --user sip:ann@example.com --text hello").ok();
    let lines = [
        "msrp||SEND||||$",
        "msrp|||200|||$",
        "||SEND||message/cpim||$",
        "msrp||REPORT|||000 200 OK|$",
        "||REPORT||application/vnd.oma.poc.final-report+xml|000 200 OK|$",
    ];
    lines.iter().for_each(|line| tshark.wait_for(line));
    assert_eq!(tshark.printed().matches("message/cpim").count(), 2);
    let printed = tshark.terminate().stdout;
    assert!(!printed.contains("alformed"), "{printed}");
}

#[test]
fn tshark_decodes_our_rtsp() {
    let camera = ContentServer::camera();
    let (server, tshark) =
        watched("rtsp", "rtsp.method rtsp.status sdp.media", &["--emcs-allow", &camera.address.to_string()]);
    let mut player = server.spawn(&format!("play crew {}", camera.url("rtsp", "/gate")));
    ["pause", "quit"].iter().for_each(|line| player.type_line(line));
    player.finish().ok();
    eventually("tshark saw five responses", || tshark.printed().matches("|200|").count() == 5);
    let printed = tshark.terminate().stdout;
    let methods: Vec<&str> = printed
        .lines()
        .filter_map(|line| line.split('|').nth(2))
        .filter(|method| !method.is_empty())
        .collect();
    assert_eq!(methods, ["DESCRIBE", "SETUP", "PLAY", "PAUSE", "TEARDOWN"]);
    assert_has(&printed, "rtsp:sdp|||200|audio 0 RTP/AVP 8");
    assert!(!printed.contains("alformed"), "{printed}");
}

#[test]
fn a_message_passes_through_kamailios_msrp_relay_both_ways() {
    let (server, relay) = (Server::up(), free_address(own_ip()));
    server.create("crew", "");
    let config = server.path("kamailio.cfg");
    std::fs::write(&config, format!("listen=tcp:{relay}\n{}", include_str!("../peers/kamailio.cfg")))
        .unwrap();
    let mut command = Command::new("/usr/sbin/kamailio");
    let kamailio =
        Running::start(command.args(["-DD", "-E", "-f"]).arg(&config).arg("-Y").arg(server.path("")));
    eventually("Kamailio listened", || TcpStream::connect(&relay).is_ok());

    // Kamailio carries both on one connection to the server.
    let [mut ann, mut bob] = ["ann", "bob"].map(|user| {
        let mut texter = Texter::join(&server, "crew", Peer::new(user, ""), Bound::Not, "");
        texter.socket = connect(relay.parse().unwrap());
        texter.from_path = format!("msrp://{}/{user};tcp", texter.socket.get_ref().local_addr().unwrap());
        texter.to_path = format!("msrp://{relay}/{user};tcp {}", texter.to_path);
        texter.bind()
    });
    let cy = server.listen("crew", "cy", 1);
    let content: Vec<u8> = std::iter::repeat_with(rand::random).take(50_000).collect();
    let message = cpim(FINAL_REPORT, &content);
    for start in (0..message.len()).step_by(2048) {
        ann.chunk("relayed", REPORTS, &message, start..message.len().min(start + 2048));
        ann.expect("200");
    }
    assert!(content_of(&bob.receive()) == content);
    assert_eq!(ann.reports_until("last=\"true\"").matches("status=\"200\"").count(), 2);
    assert!(std::fs::read(server.path(cy.finish().ok().split(' ').next().unwrap())).unwrap() == content);
    kamailio.terminate();
}
