//! Scripted content servers on loopback: RTSP and HTTP share their framing.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::{Server, eventually, own_ip};

pub const PCMA_ONLY: &str =
    "v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nt=0 0\nm=audio 0 RTP/AVP 8\na=control:sound\n";

pub struct ContentServer {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    requests: Mutex<Vec<String>>,
    connections: Mutex<Vec<TcpStream>>,
    is_playing: AtomicBool,
}

/// What a camera sends every 20 ms: an interleaved channel, a payload type, and the payload.
pub type Beat = Vec<(u8, u8, Vec<u8>)>;

pub fn header_of<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    message.lines().find_map(|line| line.strip_prefix(&format!("{name}: ")))
}

/// An RTSP response to `request`.
pub fn rtsp(request: &str, status: &str, headers: &str, body: &str) -> Vec<u8> {
    let (number, body) = (header_of(request, "CSeq").unwrap(), body.replace('\n', "\r\n"));
    let length = if body.is_empty() { String::new() } else { format!("Content-Length: {}\r\n", body.len()) };
    format!("RTSP/1.0 {status}\r\nCSeq: {number}\r\n{}{length}\r\n{body}", headers.replace('\n', "\r\n"))
        .into_bytes()
}

pub fn http(status: &str, headers: &str, body: &[u8]) -> Vec<u8> {
    [
        format!(
            "HTTP/1.1 {status}\r\n{}Content-Length: {}\r\n\r\n",
            headers.replace('\n', "\r\n"),
            body.len()
        )
        .as_bytes(),
        body,
    ]
    .concat()
}

/// What a well-behaved camera with this SDP answers.
pub fn usual(request: &str, sdp: &str) -> Vec<u8> {
    match request.split(' ').next().unwrap() {
        "OPTIONS" => {
            rtsp(request, "200 OK", "Public: DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER\n", "")
        }
        "DESCRIBE" => rtsp(request, "200 OK", "Content-Type: application/sdp\n", sdp),
        "SETUP" => rtsp(
            request,
            "200 OK",
            &format!("Session: 4711\nTransport: {}\n", header_of(request, "Transport").unwrap()),
            "",
        ),
        _ => rtsp(request, "200 OK", "Session: 4711\n", ""),
    }
}

pub fn pcma() -> Beat {
    vec![(0, 8, vec![0x55; 160])]
}

impl ContentServer {
    /// Answers each request as `respond` says. After a successful PLAY, it sends `beat` over and over.
    pub fn start(beat: Beat, respond: impl Fn(&str) -> Vec<u8> + Send + Sync + 'static) -> Self {
        let (listener, shared, respond) =
            (TcpListener::bind((own_ip(), 0)).unwrap(), Arc::<Shared>::default(), Arc::new(respond));
        let server = Self { address: listener.local_addr().unwrap(), shared: shared.clone() };
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                shared.connections.lock().unwrap().push(socket.try_clone().unwrap());
                let (shared, respond, beat) = (shared.clone(), respond.clone(), beat.clone());
                std::thread::spawn(move || shared.serve(&socket, &beat, &*respond));
            }
        });
        server
    }

    pub fn camera() -> Self {
        Self::start(pcma(), |request| usual(request, PCMA_ONLY))
    }

    pub fn url(&self, scheme: &str, path: &str) -> String {
        format!("{scheme}://{}{path}", self.address)
    }

    /// Those that start with these words.
    pub fn requests(&self, start: &str) -> Vec<String> {
        self.shared
            .requests
            .lock()
            .unwrap()
            .iter()
            .filter(|request| request.starts_with(start))
            .cloned()
            .collect()
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.lock().unwrap().len()
    }

    pub fn stall(&self) {
        self.shared.is_playing.store(false, SeqCst);
    }

    pub fn die(&self) {
        self.shared
            .connections
            .lock()
            .unwrap()
            .iter()
            .for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }
}

impl Drop for ContentServer {
    fn drop(&mut self) {
        self.die();
    }
}

impl Shared {
    fn serve(&self, socket: &TcpStream, beat: &Beat, respond: &(dyn Fn(&str) -> Vec<u8> + Sync)) {
        let (writer, is_open) = (Mutex::new(socket), AtomicBool::new(true));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut sequences = [0u16; 256];
                for tick in (0u32..).take_while(|_| is_open.load(SeqCst)) {
                    let mut writer = writer.lock().unwrap();
                    for (channel, payload_type, payload) in
                        beat.iter().filter(|_| self.is_playing.load(SeqCst))
                    {
                        let sequence = &mut sequences[usize::from(*channel)];
                        *sequence = sequence.wrapping_add(1);
                        let start = [
                            &[b'$', *channel][..],
                            &(payload.len() as u16 + 12).to_be_bytes(),
                            &[0x80, 0x80 | payload_type],
                        ]
                        .concat();
                        drop(
                            writer.write_all(
                                &[
                                    &start[..],
                                    &sequence.to_be_bytes(),
                                    &(tick * 160).to_be_bytes(),
                                    b"cam1",
                                    payload,
                                ]
                                .concat(),
                            ),
                        );
                    }
                    drop(writer);
                    std::thread::sleep(Duration::from_millis(20));
                }
            });
            let (mut lines, mut request) = (BufReader::new(socket).lines(), String::new());
            while let Some(Ok(line)) = lines.next() {
                if !line.is_empty() {
                    request += &(line + "\n");
                    continue;
                }
                let (response, mut writer) = (respond(&request), writer.lock().unwrap());
                if response.starts_with(b"RTSP/1.0 200")
                    && ["PLAY", "PAUSE", "TEARDOWN"].iter().any(|method| request.starts_with(method))
                {
                    self.is_playing.store(request.starts_with("PLAY"), SeqCst);
                }
                self.requests.lock().unwrap().push(std::mem::take(&mut request));
                drop(writer.write_all(&response));
            }
            is_open.store(false, SeqCst);
        });
    }
}

#[track_caller]
pub fn assert_nothing_is_retrieved(server: &Server) {
    eventually("both floors were freed", || {
        let session = server.show("crew");
        (session.floors.len(), session.streams.len(), session.retrieval) == (1, 1, None)
    });
}
