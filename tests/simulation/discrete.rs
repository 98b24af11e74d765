//! Discrete Media in simulated time: the distributor under random senders and receivers, and a client's floor.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use talkburst_machines::client::{Endpoint, Event, FloorRequest, Notification};
use talkburst_machines::controlling::distribution::{Distributor, MessageId, Origin, Progress, Transmit};
use talkburst_machines::controlling::{Join, Key, LeaveReason, Session, SessionRecord, Settings};
use talkburst_machines::relay::{Command, Recipients, Report};
use talkburst_machines::{ParticipantId, Time, Timers};
use talkburst_wire::msrp::{
    self, ByteRange, Decoder, Envelope, Flag, Head, Kind, LegState, Part, Reassembly, Status,
};
use talkburst_wire::sdp::{Description, StreamId};

use crate::world::{addresses, ms, uri};

type Spool = Rc<RefCell<Vec<u8>>>;

const FLOOR: &str = "m=application 5000 udp TBCP\na=fmtp:TBCP multimedia=1\n";

/// A session of users who have messages alone, and their answers.
fn session(users: usize, lines: impl Fn(usize) -> String) -> (Session, Vec<Description>) {
    let record = SessionRecord::new("crew".into(), Settings::default(), (1, 1), Time::default());
    let mut session = Session::new(record, Vec::new(), BTreeMap::new(), Time::default());
    let join = |number: usize| {
        let start = "v=0\no=- 1 1 IN IP4 192.0.2.9\ns=-\nc=IN IP4 192.0.2.9\nt=0 0\nm=message 9 TCP/MSRP *\na=accept-types:*";
        let offer = format!("{start}\na=path:msrp://a.invalid:9/{number};tcp\n{}", lines(number));
        let mut plan = session
            .plan_join(Join { user: uri(&number.to_string()), offer, ..Join::default() }, Time::default())
            .unwrap();
        plan.assign(&[20_000]);
        let participant = plan.participant.clone();
        session.commit(plan, Time::default());
        session.answer(&participant, &addresses()).parse().unwrap()
    };
    let answers = (0..users).map(join).collect();
    (session, answers)
}

/// One message as its sender knows it.
struct Sent {
    sender: usize,
    id: MessageId,
    content: Vec<u8>,
    spooled: usize,
    is_aborted: bool,
    legs: Vec<msrp::Leg>,
    is_reported: bool,
}

#[derive(Default)]
struct Client {
    is_connected: bool,
    is_stalled: bool,
    has_left: bool,
    /// Set if it has lost a connection, and with it some reports.
    was_cut: bool,
    arriving: BTreeMap<String, (Reassembly, Vec<u8>)>,
    whole: Vec<Vec<u8>>,
}

struct Run {
    random: fastrand::Rng,
    now: Time,
    session: Session,
    distributor: Distributor<Spool>,
    keys: Vec<Key>,
    clients: Vec<Client>,
    sent: Vec<Sent>,
    spools: Vec<Spool>,
}

fn id(number: usize) -> ParticipantId {
    ParticipantId(number as u32 + 1)
}

impl Run {
    fn connect(&mut self, number: usize) {
        if !self.clients[number].is_connected && !self.clients[number].has_left {
            self.distributor
                .connected(
                    &self.session,
                    self.keys[number],
                    false,
                    ("msrp://s/k;tcp", "msrp://c/k;tcp"),
                    self.now,
                )
                .unwrap();
            self.clients[number].is_connected = true;
        }
    }

    fn cut(&mut self, number: usize) {
        self.distributor.disconnected(id(number), Status::NO_SESSION, self.now);
        let client = &mut self.clients[number];
        (client.is_connected, client.was_cut, client.arriving) = (false, true, BTreeMap::new());
    }

    fn begin(&mut self, sender: usize) {
        let (size, mut envelope) =
            (self.random.usize(..150_000) >> self.random.u8(..16), Envelope::new("a/b"));
        envelope.wishes.final_report = true;
        let first = Head::new(Kind::Send, "t", "a", "b")
            .with("Message-ID", self.sent.len())
            .with("Success-Report", "yes");
        let (origin, spool) = (Origin::new(&first, &envelope, 50), Spool::default());
        // Its number tells it from any other.
        let content: Vec<u8> =
            [self.sent.len() as u8].into_iter().chain((0..size).map(|index| (index % 251) as u8)).collect();
        let said = self.random.bool().then_some(content.len() as u64);
        let id = self
            .distributor
            .begin(&mut self.session, (id(sender), origin), envelope, (spool.clone(), said), self.now)
            .unwrap();
        self.sent.push(Sent {
            sender,
            id,
            content,
            spooled: 0,
            is_aborted: false,
            legs: Vec::new(),
            is_reported: false,
        });
        self.spools.push(spool);
    }

    fn go_on(&mut self, index: usize) {
        let Some(sent) =
            self.sent.get_mut(index).filter(|sent| !sent.is_aborted && sent.spooled < sent.content.len())
        else {
            return;
        };
        let Ok(spool) = self.distributor.spool(sent.id) else { return sent.is_aborted = true };
        let end = sent.content.len().min(sent.spooled + self.random.usize(1..60_000));
        spool.borrow_mut().extend(&sent.content[sent.spooled..end]);
        let added = (end - std::mem::replace(&mut sent.spooled, end)) as u64;
        let progress = if self.random.bool() { Progress::Chunk } else { Progress::InChunk };
        self.distributor.arrived(&mut self.session, sent.id, added, progress, self.now);
        if end == sent.content.len() {
            self.read(index % self.clients.len());
            self.distributor.arrived(&mut self.session, self.sent[index].id, 0, Progress::Whole, self.now);
        }
    }

    /// Lets a client read one frame, and answer it. Returns whether there was one.
    fn read(&mut self, number: usize) -> bool {
        let client = &mut self.clients[number];
        let frame = match (!client.is_stalled)
            .then(|| self.distributor.poll_transmit(id(number), self.now))
            .flatten()
        {
            None => return false,
            Some(Transmit::Frame(frame)) => frame,
            Some(Transmit::Chunk(chunk)) => {
                let content =
                    chunk.spool.borrow()[chunk.content.start as usize..chunk.content.end as usize].to_vec();
                chunk.encode(&content, || self.random.u32(..))
            }
        };
        let mut decoder = Decoder::default();
        decoder.push(&frame);
        let parts: Vec<Part> = std::iter::from_fn(|| decoder.poll().unwrap()).collect();
        let (Some(Part::Head(head)), Some(&Part::End(flag))) = (parts.first(), parts.last()) else {
            panic!("{parts:?}")
        };
        let (body, key) =
            (if let Part::Body(body) = &parts[1] { &body[..] } else { &[] }, head.message_id().unwrap());
        if head.kind == Kind::Report {
            let sent = &mut self.sent[key.parse::<usize>().unwrap()];
            assert!(
                sent.sender == number && !sent.is_reported,
                "a report is for another, or follows the last"
            );
            match msrp::Report::parse(body) {
                Some(msrp::Report::Final { last, legs, .. }) => {
                    (sent.is_reported, _) = (last, sent.legs.extend(legs))
                }
                _ => sent.is_aborted = true,
            }
            return true;
        }
        let (mut reassembly, mut content) =
            client.arriving.remove(key).unwrap_or_else(|| (Reassembly::new(head, u64::MAX), Vec::new()));
        if flag != Flag::Aborted {
            reassembly.begin(head).unwrap();
            content.extend(reassembly.push(body).unwrap());
            let range = ByteRange { offset: 0, end: Some(reassembly.received()), total: None };
            let response = Head::new(Kind::Response(Status::ok()), &head.transaction, "a", "b");
            for reply in
                [response, Head::new(Kind::Report, "t", "a", "b").reporting(key, range, &Status::ok())]
            {
                self.distributor.handle_reply(id(number), &reply, self.now);
            }
            match flag {
                Flag::Complete => client.whole.push(reassembly.finish().map(|()| content).unwrap()),
                _ => drop(client.arriving.insert(key.to_owned(), (reassembly, content))),
            }
        }
        true
    }

    fn wait(&mut self, milliseconds: u64) {
        self.now = self.now + ms(milliseconds);
        self.distributor.handle_timeout(&mut self.session, self.now);
    }
}

#[test]
fn no_seed_makes_a_final_report_untrue_or_leaves_a_message_behind() {
    let mut outcomes = BTreeMap::new();
    for seed in 0..300 {
        let (session, answers) =
            session(5, |number| if number == 4 { "a=max-size:5000\n".to_owned() } else { String::new() });
        let key = |answer: &Description| {
            Key::parse(msrp::session_id(&answer.streams()[0].stream.connection.as_ref()?.uri)?)
        };
        let mut run = Run {
            random: fastrand::Rng::with_seed(seed),
            now: Time::default(),
            distributor: Distributor::new(&session, ms(3000), 7, Time::default()),
            session,
            keys: answers.iter().map(|answer| key(answer).unwrap()).collect(),
            clients: (0..5).map(|_| Client::default()).collect(),
            sent: Vec::new(),
            spools: Vec::new(),
        };
        (0..4).for_each(|number| run.connect(number));
        for _ in 0..400 {
            let (number, message) =
                (run.random.usize(..5), run.sent.len().saturating_sub(run.random.usize(1..4)));
            match run.random.u16(..1000) {
                0..3 if number > 2 && !run.clients[number].has_left => {
                    let plan = run
                        .session
                        .plan_leave(&run.session.participants()[&id(number)], LeaveReason::Requested);
                    run.session.commit(plan, run.now);
                    run.distributor.follow(&run.session, id(number), run.now);
                    run.clients[number] = Client {
                        has_left: true,
                        was_cut: true,
                        whole: std::mem::take(&mut run.clients[number].whole),
                        ..Client::default()
                    };
                }
                3..8 => run.cut(number),
                8..20 => run.clients[number].is_stalled ^= true,
                20..25 if run.sent.get(message).is_some_and(|sent| sent.spooled < sent.content.len()) => {
                    run.distributor.abort(&mut run.session, run.sent[message].id, None, run.now);
                    run.sent[message].is_aborted = true;
                }
                25..70 if run.clients[number].is_connected => run.begin(number),
                70..120 => run.connect(number),
                120..220 => run.wait(300),
                220..420 => run.go_on(message),
                _ => _ = run.read(number),
            }
        }
        run.clients.iter_mut().for_each(|client| client.is_stalled = false);
        for _ in 0..30 {
            (0..5).for_each(|number| while run.read(number) {});
            run.wait(300);
        }

        assert!(
            run.spools.iter().all(|spool| Rc::strong_count(spool) == 1),
            "seed {seed}: a spool is still held"
        );
        assert!(
            run.clients.iter().all(|client| client.arriving.is_empty()),
            "seed {seed}: a receiver was left with a part"
        );
        for sent in &run.sent {
            let copies = |number: usize| {
                run.clients[number]
                    .whole
                    .iter()
                    .filter(|whole| whole[0] == sent.content[0])
                    .collect::<Vec<_>>()
            };
            for number in 0..5 {
                let (copies, legs) = (
                    copies(number),
                    sent.legs.iter().filter(|leg| leg.uri == uri(&number.to_string())).collect::<Vec<_>>(),
                );
                assert!(
                    copies.len() <= usize::from(!sent.is_aborted && number != sent.sender)
                        && copies.iter().all(|copy| **copy == sent.content),
                    "seed {seed}"
                );
                assert!(
                    legs.len() <= 1
                        && legs.iter().all(|leg| (leg.state == LegState::Done(200)) == (copies.len() == 1)),
                    "seed {seed}: {legs:?}"
                );
                let is_due = !sent.is_aborted
                    && !run.clients[sent.sender].was_cut
                    && number != sent.sender
                    && !run.clients[number].has_left;
                assert!(
                    !is_due || (sent.is_reported && legs.len() == 1),
                    "seed {seed}: {number} was never reported"
                );
                legs.iter().for_each(|leg| *outcomes.entry(format!("{:?}", leg.state)).or_insert(0) += 1);
            }
        }
    }
    assert!(
        ["Done(200)", "Done(481)", "TooLarge(5000)"].iter().all(|state| outcomes[*state] > 50),
        "{outcomes:?}"
    );
}

/// Clients on a floor for messages, with a network that loses as many datagrams as it is told to.
struct Floor {
    session: Session,
    clients: Vec<Endpoint>,
    now: Time,
    to_lose: usize,
}

impl Floor {
    /// What each client is told in this time.
    fn run(&mut self, milliseconds: u64) -> Vec<String> {
        let mut told = vec![Vec::new(); self.clients.len()];
        let floor = self.session.record().streams[&StreamId::MESSAGE].floor.unwrap();
        for _ in 0..milliseconds / 10 {
            let mut arrives = || {
                std::mem::replace(&mut self.to_lose, 0)
                    .checked_sub(1)
                    .map(|left| self.to_lose = left)
                    .is_none()
            };
            let commands = self.session.take_commands();
            for (number, client) in self.clients.iter_mut().enumerate() {
                for command in &commands {
                    let Command::Send { to, mbcp, .. } = command else { continue };
                    let is_meant = match to {
                        Recipients::One(only) => *only == id(number),
                        Recipients::AllExcept(others) => !others.contains(&id(number)),
                    };
                    if is_meant {
                        client.handle_datagram((addresses().media_ip, 20_001).into(), mbcp, self.now);
                    }
                }
                client.handle_timeout(self.now);
                while let Some((_, datagram)) = client.poll_transmit() {
                    if arrives() {
                        self.session.handle_report(
                            Report::Control { participant: id(number), floor, datagram, congested: false },
                            self.now,
                        );
                    }
                }
                while let Some(Event::Floor(StreamId::MESSAGE, news)) = client.poll_event() {
                    told[number].push(match news {
                        Notification::Denied { reason, .. } => format!("Denied {}", reason.0),
                        Notification::Revoked { reason, .. } => format!("Revoked {}", reason.0),
                        news => format!("{news:?}").split([' ', '(']).next().unwrap().to_owned(),
                    });
                }
            }
            self.now = self.now + ms(10);
            self.session.handle_timeout(self.now);
        }
        told.into_iter().map(|told| told.join(", ")).collect()
    }

    fn request(&mut self, number: usize) -> &mut Self {
        self.clients[number].request(StreamId::MESSAGE, &FloorRequest::default(), self.now).unwrap();
        self
    }
}

#[test]
fn a_client_gets_loses_and_gives_back_a_floor_for_messages_despite_loss() {
    let (session, answers) = session(2, |_| FLOOR.to_owned());
    let clients = answers
        .iter()
        .map(|answer| Endpoint::new(answer, Timers::default(), false, (1, 1), Time::default()))
        .collect();
    let mut floor = Floor { session, clients, now: Time::default(), to_lose: 2 };
    assert_eq!(floor.run(100), ["Idle", "Idle"]);
    assert_eq!(floor.request(0).run(900), ["", ""]);
    assert_eq!(floor.run(200), ["Granted", "Taken"]);
    assert_eq!(floor.request(1).run(100), ["", "Denied 1"]);

    // A chunk stops T19. With no RTP to miss, the listener does not take the floor for idle after T13.
    let distributor = Distributor::<()>::new(&floor.session, ms(3000), 7, floor.now);
    distributor.admit(&mut floor.session, id(0), floor.now).unwrap();
    distributor.note_end(&mut floor.session, id(0), floor.now);
    assert_eq!(floor.run(59_000), ["", ""]);
    assert_eq!(floor.run(1000), ["Revoked 5", ""]);
    floor.to_lose = 2;
    floor.clients[0].release(StreamId::MESSAGE, floor.now);
    assert_eq!(floor.run(900), ["", ""]);
    assert_eq!(floor.run(200), ["Released, Idle", "Idle"]);
}
