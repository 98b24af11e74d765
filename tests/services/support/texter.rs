//! A scripted MSRP client. It writes and reads frames by itself, so that it shares no mistake with the product.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};

use super::{PATIENCE, Peer, QUEUING, Server, rpc};

pub const FINAL_REPORT: &str = "NS: FR <urn:oma:xml:poc:final-report>\r\nFR.Final-Report: yes\r\n";
pub const REPORTS: &str = "Success-Report: yes\r\nFailure-Report: yes\r\n";

/// Which floor an offer gives its messages.
#[derive(Clone, Copy, PartialEq)]
pub enum Bound {
    Not,
    Alone,
    WithSpeech,
}

pub struct Texter {
    /// For floor messages and speech.
    pub peer: Peer,
    pub offer: String,
    pub to_path: String,
    pub from_path: String,
    pub address: SocketAddr,
    pub socket: BufReader<TcpStream>,
    transactions: u32,
}

#[derive(Clone, Debug)]
pub struct Frame {
    /// The start line and the headers.
    pub head: String,
    pub body: Vec<u8>,
    pub flag: char,
}

impl Frame {
    pub fn transaction(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    /// The method, or the status code.
    pub fn kind(&self) -> &str {
        self.head.split([' ', '\r']).nth(2).unwrap()
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        let value = self.head.lines().find_map(|line| line.strip_prefix(&format!("{name}: ")));
        value.unwrap_or_else(|| panic!("no {name} in {}", self.head))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

/// A text in its CPIM wrapper, with these further headers.
pub fn cpim(headers: &str, content: impl AsRef<[u8]>) -> Vec<u8> {
    let envelope = format!(
        "From: <sip:mayor@example.com>\r\nTo: <sip:crew@example.com>\r\n{headers}\r\nContent-Type: text/plain\r\n\r\n"
    );
    [envelope.as_bytes(), content.as_ref()].concat()
}

/// What follows a wrapper's two blocks of headers.
pub fn content_of(message: &[u8]) -> &[u8] {
    let after = |octets: &[u8]| octets.windows(4).position(|window| window == b"\r\n\r\n").unwrap() + 4;
    let rest = &message[after(message)..];
    &rest[after(rest)..]
}

pub fn connect(address: SocketAddr) -> BufReader<TcpStream> {
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).and(socket.set_nodelay(true)).unwrap();
    BufReader::new(socket)
}

/// The port of an answer's first line of this kind, at the address that applies to it.
pub fn address_in(answer: &str, start: &str) -> SocketAddr {
    let (before, line) = answer.split_once(start).unwrap();
    let line = line.split("m=").next().unwrap();
    let ip = |text: &str| {
        Some(text.split_once("c=IN IP4 ")?.1.lines().next()?.parse::<std::net::IpAddr>().unwrap())
    };
    (ip(line).or(ip(before)).unwrap(), line.split(' ').next().unwrap().parse().unwrap()).into()
}

impl Server {
    /// Joins and connects texters, and takes the Idle that greets each on a floor.
    #[track_caller]
    pub fn texters<const N: usize>(&self, session: &str, bound: Bound, users: [&str; N]) -> [Texter; N] {
        users.map(|user| {
            let texter = Texter::join(self, session, Peer::new(user, QUEUING), bound, "").bind();
            if bound != Bound::Not {
                texter.peer.expect_idle();
            }
            texter
        })
    }
}

impl Texter {
    /// Joins and connects, and sends nothing yet. `attributes` go on its MSRP line.
    #[track_caller]
    pub fn join(server: &Server, session: &str, mut peer: Peer, bound: Bound, attributes: &str) -> Self {
        let from_path = format!("msrp://client.invalid:9/{:x};tcp", peer.ssrc.0);
        let message = format!(
            "m=message 9 TCP/MSRP *\n{attributes}\na=accept-types:message/cpim\na=accept-wrapped-types:*\na=path:{from_path}\na=setup:active\na=label:2\n"
        );
        let offer = peer.offer();
        let ((start, _), (speech, floor)) =
            (offer.split_once("m=audio").unwrap(), offer.split_once("m=application").unwrap());
        let offer = match bound {
            Bound::Not => format!("{start}{message}"),
            Bound::Alone => format!("{start}{message}m=application{floor}a=floorid:0 mstrm:2\n"),
            Bound::WithSpeech => {
                format!("{speech}a=label:1\n{message}m=application{floor}a=floorid:0 mstrm:1 2\n")
            }
        };
        let offer = offer.replace("\n\n", "\n");
        let answer =
            rpc!(server, join_session, JoinSessionRequest { name: session, user: &peer.user, offer: &offer })
                .unwrap()
                .answer;
        let (address, to_path) = (
            address_in(&answer, "m=message "),
            answer.split_once("a=path:").unwrap().1.lines().next().unwrap().to_owned(),
        );
        if bound == Bound::Not {
            peer.answer = answer
        } else {
            peer.accept(answer)
        }
        Self { peer, offer, to_path, from_path, address, socket: connect(address), transactions: 0 }
    }

    /// Sends the empty SEND that ties a connection to its session.
    #[track_caller]
    pub fn bind(mut self) -> Self {
        self.request("SEND", "Message-ID: bind\r\n", None);
        self.expect("200");
        self
    }

    /// A request with these headers, and perhaps a body and its flag.
    pub fn frame(&mut self, method: &str, headers: &str, body: Option<(&[u8], char)>) -> Vec<u8> {
        self.transactions += 1;
        let (id, Self { to_path, from_path, .. }) = (format!("tx{:04}", self.transactions), &*self);
        let head = format!("MSRP {id} {method}\r\nTo-Path: {to_path}\r\nFrom-Path: {from_path}\r\n{headers}");
        match body {
            Some((body, flag)) => [
                format!("{head}Content-Type: message/cpim\r\n\r\n").as_bytes(),
                body,
                format!("\r\n-------{id}{flag}\r\n").as_bytes(),
            ]
            .concat(),
            None => format!("{head}-------{id}$\r\n").into_bytes(),
        }
    }

    pub fn write(&mut self, octets: &[u8]) {
        self.socket.get_mut().write_all(octets).unwrap();
    }

    pub fn request(&mut self, method: &str, headers: &str, body: Option<(&[u8], char)>) {
        let frame = self.frame(method, headers, body);
        self.write(&frame);
    }

    /// Sends these octets of a message.
    pub fn chunk(&mut self, id: &str, headers: &str, message: &[u8], part: std::ops::Range<usize>) {
        let headers =
            format!("Message-ID: {id}\r\nByte-Range: {}-*/{}\r\n{headers}", part.start + 1, message.len());
        self.request(
            "SEND",
            &headers,
            Some((&message[part.clone()], if part.end == message.len() { '$' } else { '+' })),
        );
    }

    /// Sends a whole message, which must get this response.
    #[track_caller]
    pub fn send(&mut self, headers: &str, message: &[u8], status: &str) -> Frame {
        self.chunk(&format!("m{}", self.transactions), headers, message, 0..message.len());
        self.expect(status)
    }

    #[track_caller]
    pub fn next(&mut self) -> Frame {
        let mut octets = Vec::new();
        assert!(
            self.socket.read_until(b'\n', &mut octets).expect("no frame came") > 0,
            "the connection was closed"
        );
        let end = format!("\r\n-------{}", String::from_utf8_lossy(&octets).split(' ').nth(1).unwrap());
        while !octets[..octets.len() - 3].ends_with(end.as_bytes()) {
            assert!(self.socket.read_until(b'\n', &mut octets).unwrap() > 0, "the connection was closed");
        }
        let (flag, frame) = (octets[octets.len() - 3] as char, &octets[..octets.len() - 3 - end.len()]);
        let blank = frame.windows(4).position(|window| window == b"\r\n\r\n");
        let (head, body) = blank.map_or((frame, &[][..]), |blank| (&frame[..blank], &frame[blank + 4..]));
        Frame { head: String::from_utf8(head.to_vec()).unwrap(), body: body.to_vec(), flag }
    }

    #[track_caller]
    pub fn expect(&mut self, kind: &str) -> Frame {
        let frame = self.next();
        assert_eq!(frame.kind(), kind, "{}: {}\n{:.200}", self.peer.user, frame.head, frame.text());
        frame
    }

    pub fn respond(&mut self, request: &Frame, status: &str) {
        let (id, previous) = (request.transaction(), request.header("From-Path").split(' ').next().unwrap());
        self.write(
            format!(
                "MSRP {id} {status}\r\nTo-Path: {previous}\r\nFrom-Path: {}\r\n-------{id}$\r\n",
                self.from_path
            )
            .as_bytes(),
        );
    }

    /// Answers a chunk, and reports it.
    pub fn confirm(&mut self, chunk: &Frame) {
        self.respond(chunk, "200 OK");
        let (start, total) = chunk
            .header("Byte-Range")
            .split_once('-')
            .map(|(start, rest)| (start, rest.split_once('/').unwrap().1))
            .unwrap();
        let end = start.parse::<usize>().unwrap() + chunk.body.len() - 1;
        let headers = format!(
            "Message-ID: {}\r\nByte-Range: 1-{end}/{total}\r\nStatus: 000 200 OK\r\n",
            chunk.header("Message-ID")
        );
        self.request("REPORT", &headers, None);
    }

    /// Takes and confirms the next message, and returns it with its wrapper.
    #[track_caller]
    pub fn receive(&mut self) -> Vec<u8> {
        let mut message = Vec::new();
        loop {
            let chunk = self.expect("SEND");
            assert!(
                chunk.flag != '#'
                    && chunk.header("Byte-Range").starts_with(&format!("{}-", message.len() + 1)),
                "{}",
                chunk.head
            );
            self.confirm(&chunk);
            message.extend(&chunk.body);
            if chunk.flag == '$' {
                return message;
            }
        }
    }

    /// The bodies of the next REPORTs, up to the one that holds `last`.
    #[track_caller]
    pub fn reports_until(&mut self, last: &str) -> String {
        let mut all = String::new();
        while !all.contains(last) {
            all += &self.expect("REPORT").text();
        }
        all
    }

    /// The server has read all that this one sent, and has sent it nothing else.
    #[track_caller]
    pub fn expect_nothing(&mut self) {
        self.request("SEND", "Message-ID: ping\r\n", None);
        self.expect("200");
    }

    #[track_caller]
    pub fn expect_close(&mut self) {
        assert_eq!(String::from_utf8_lossy(self.socket.fill_buf().unwrap()), "");
    }
}
