//! The console's guards. `scripts/test-console` drives it with browsers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use crate::support::*;

/// The head of the response.
fn get(address: &str, path: &str, headers: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\n{headers}\r\n").unwrap();
    BufReader::new(stream)
        .lines()
        .map(Result::unwrap)
        .take_while(|line| !line.is_empty())
        .collect::<Vec<_>>()
        .join("\n")
}

#[test]
fn another_site_gets_neither_the_page_nor_the_socket() {
    let address = free_address(own_ip());
    let server = Server::up_with(&["--console", &address, "--console-host", "ptt.example.com"]);
    server.services[0].process.wait_for(&format!("Console   http://{address}"));
    assert_has(&server.cli("group list").ok(), "Lobby");

    for host in [address.as_str(), "localhost:7480", "[::1]:7480", "PTT.example.com"] {
        let head = get(&address, "/", &format!("Host: {host}\r\n"));
        assert!(
            head.starts_with("HTTP/1.1 200")
                && head.contains("content-security-policy: default-src 'none'; script-src 'self';"),
            "{head}"
        );
    }
    for host in ["Host: evil.example.com:7480\r\n", "Host: localhost.example.com\r\n", ""] {
        assert_has(&get(&address, "/", host), "HTTP/1.1 403");
    }
    let upgrade = |host: &str, origin: &str| {
        let asking = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==";
        get(&address, "/socket", &format!("Host: {host}\r\n{asking}\r\n{origin}"))
    };
    assert_has(&upgrade(&address, &format!("Origin: http://{address}\r\n")), "HTTP/1.1 101");
    for origin in
        ["Origin: http://evil.example.com\r\n", "Origin: null\r\n", "Origin: http://localhost:1\r\n", ""]
    {
        assert_has(&upgrade(&address, origin), "HTTP/1.1 403");
    }
    assert_has(&upgrade("evil.example.com", "Origin: http://evil.example.com\r\n"), "HTTP/1.1 403");
}

#[test]
fn a_connection_that_asks_for_nothing_is_closed() {
    let address = free_address(own_ip());
    let server = Server::up_with(&["--console", &address]);
    server.services[0].process.wait_for("Console   ");
    let mut stream = TcpStream::connect(&address).unwrap();
    stream
        .write_all(b"GET / HT")
        .and(stream.set_read_timeout(Some(std::time::Duration::from_secs(60))))
        .unwrap();
    stream.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn beyond_loopback_it_needs_credentials() {
    run(binary("talkburst-console").args(["--console", "0.0.0.0:0"]))
        .fails_with("--console 0.0.0.0:0 is beyond loopback");
}
