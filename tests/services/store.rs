//! One suite for both stores, and the stored format.

use std::collections::BTreeMap;

use talkburst_machines::Time;
use talkburst_machines::controlling::{Group, Join, LeaveReason, Session, SessionRecord, Settings, User};
use talkburst_store::{Directory, Error, Lease, Snapshot, Store};

use crate::support::*;

/// Everything in it would be trouble in a key.
const NAME: &str = "a}:session {b} %7D é";

pub async fn suite(store: Store) {
    let now = Time::now();
    let record = SessionRecord::new(NAME.into(), Settings::default(), (u64::MAX, 1), now);
    let first = Lease::first(&record);
    let empty = Snapshot { record: record.clone(), participants: Vec::new(), floors: BTreeMap::new() };
    assert_eq!(store.claim(NAME, store.node(), now).await, Ok(None));
    assert_eq!(store.write_floors(&first, &empty.floors).await, Err(Error::Missing));
    assert_eq!(
        [store.insert(&first, &empty).await, store.insert(&first, &empty).await],
        [Ok(true), Ok(false)]
    );
    assert_eq!(store.names().await.unwrap(), [NAME]);

    let mut session = Session::new(record, Vec::new(), BTreeMap::new(), now);
    for number in 0..12 {
        let join = Join {
            user: uri(&number.to_string()),
            offer: Peer::new("any", QUEUING).offer(),
            ..Join::default()
        };
        let plan = session.plan_join(join, now).unwrap();
        store.write_plan(&first, &plan).await.unwrap();
        session.commit(plan, now);
    }
    let plan = session.plan_leave(session.find(&uri("3")).unwrap(), LeaveReason::Requested);
    store.write_plan(&first, &plan).await.unwrap();
    session.commit(plan.clone(), now);
    store.write_floors(&first, &session.floor_states()).await.unwrap();

    let (second, snapshot) = store.claim(NAME, store.node(), now).await.unwrap().unwrap();
    assert_eq!(store.claim(NAME, talkburst_store::Node(7), now).await, Ok(None), "that is not its owner");
    assert_eq!(second, Lease { epoch: first.epoch + 1, ..first.clone() });
    let participants = session.participants().values().cloned().collect();
    assert_eq!(
        snapshot,
        Snapshot { record: session.record().clone(), participants, floors: session.floor_states() }
    );
    assert_eq!(
        [store.write_plan(&first, &plan).await, store.delete(&first).await],
        [const { Err(Error::Fenced) }; 2]
    );

    assert_eq!([store.delete(&second).await, store.delete(&second).await], [Ok(()), Ok(())]);
    assert_eq!((store.names().await, store.claim(NAME, store.node(), now).await), (Ok(Vec::new()), Ok(None)));
    assert_eq!(store.insert(&second, &snapshot).await, Ok(true));
    assert_eq!(store.restore(&first, &empty).await, Err(Error::Fenced));
    // An owner finds an older state than it left.
    let third = Lease { epoch: second.epoch + 1, ..second };
    assert_eq!(store.write_record(&third, &empty.record).await, Err(Error::Missing));
    assert_eq!(
        [store.restore(&third, &empty).await, store.restore(&third, &snapshot).await],
        [Ok(()), Ok(())]
    );
    let later = now + std::time::Duration::from_secs(9);
    assert_eq!(
        store.claim(NAME, store.node(), later).await,
        Ok(Some((Lease { epoch: first.epoch + 9000, ..first }, snapshot)))
    );

    let user = Some(User { nick_name: Some("Zoë".into()), max_priority: None, ..User::default() });
    let mut directory = Directory {
        users: [(uri("a"), user.clone()), (uri("b"), user)].into(),
        groups: [(NAME.into(), Some(Group::default()))].into(),
    };
    let first = store.edit_directory(0, &directory).await.unwrap().unwrap();
    let removal = Directory { users: [(uri("a"), None)].into(), ..Directory::default() };
    assert_eq!(store.edit_directory(0, &removal).await, Ok(None), "it builds on an old revision");
    let second = store.edit_directory(first, &removal).await.unwrap().unwrap();
    // Memory has no other instance to tell.
    assert!(store.directory_since(first).await.unwrap().is_none_or(|since| since == (second, removal)));
    directory.users.remove(&uri("a"));
    assert_eq!(store.directory().await, Ok((second, directory)));
}

#[test]
fn memory_passes_the_suite() {
    block_on(suite(Store::memory()));
}

#[test]
fn redis_passes_the_suite() {
    let redis = Redis::start();
    block_on(async { suite(Store::redis(&redis.url, None).await.unwrap()).await });
    let keys = redis.cli(&["KEYS", "*:participants"]);
    assert_eq!(keys.trim(), "talkburst:{a%7D:session %7Bb%7D %257D é}:participants");
}

#[test]
fn a_user_has_one_home() {
    let redis = Redis::start();
    block_on(async {
        let store = Store::redis(&redis.url, None).await.unwrap();
        assert_eq!(store.move_home(NAME, None, Some("one")).await, Ok(true));
        assert_eq!(store.move_home(NAME, None, Some("other")).await, Ok(false));
        assert_eq!(store.home(NAME).await, Ok(Some("one".into())));
        assert_eq!(
            (store.move_home(NAME, Some("one"), None).await, store.home(NAME).await),
            (Ok(true), Ok(None))
        );
    });
}

#[test]
fn an_exchange_in_format_1_opens_and_moves_to_the_relay_that_is_there() {
    let redis = Redis::start();
    load(&redis, include_str!("../fixtures/exchange-format-1.tsv"));
    let server = Server::up_with(&["--redis", &redis.url]);
    let watch = || {
        rpc!(
            server,
            participating.watch_pre_established,
            WatchPreEstablishedRequest { user: uri("bob"), id: 6797779920582435554u64 }
        )
    };
    eventually("it had moved", || watch().is_ok());
    let event = block_on(watch().unwrap().message()).unwrap().unwrap();
    assert_has(&format!("{event:?}"), &format!("c=IN IP4 {}", server.api.split_once(':').unwrap().0));
}

/// Loads a dump of one session: a line for each Redis command, with tabs between its words.
fn load(redis: &Redis, dump: &str) {
    dump.lines().for_each(|line| drop(redis.cli(&line.split('\t').collect::<Vec<_>>())));
}

#[test]
fn format_1_opens_whole() {
    let redis = Redis::start();
    load(&redis, include_str!("../fixtures/redis-format-1.tsv"));
    let (_, snapshot) = block_on(async {
        Store::redis(&redis.url, None).await.unwrap().claim("crew", Default::default(), Time::now()).await
    })
    .unwrap()
    .unwrap();
    let session = Session::new(snapshot.record, snapshot.participants, snapshot.floors, Time::default());
    let users: Vec<_> = session.participants().values().map(|participant| participant.user.clone()).collect();
    assert_eq!(users, ["ann", "bob", "cy"].map(uri));
    let (_, floor) = session.floors().next().unwrap();
    assert_eq!((floor.talker.unwrap().0.0, floor.queue[0].participant.0), (1, 2));
    assert_has(&session.answer(session.find(&uri("cy")).unwrap(), &addresses()), "a=rtpmap:97 AMR/8000");
}

#[test]
fn a_session_in_a_later_format_is_left_alone() {
    let redis = Redis::start();
    load(
        &redis,
        &include_str!("../fixtures/redis-format-1.tsv")
            .replace("\"version\":1,\"data\"", "\"version\":9,\"data\""),
    );
    let server = Server::up_with(&["--redis", &redis.url]);
    server.cli("session create crew").fails_with("stored in format 9, and this release reads format 1");
    assert_eq!(redis.cli(&["HLEN", "talkburst:{crew}:participants"]).trim(), "3");
}

fn addresses() -> talkburst_machines::controlling::Addresses {
    let media_ip = [127, 0, 0, 1].into();
    let listener =
        talkburst_wire::sdp::Listener { address: (media_ip, 2855).into(), fingerprint: String::new() };
    talkburst_machines::controlling::Addresses { media_ip, keys: Vec::new(), listener, max_size: 1 << 20 }
}
