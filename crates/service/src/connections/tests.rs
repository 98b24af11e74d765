use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

fn room(most: usize) -> Connections {
    Connections { most, limited_by: "--max-connections", ledger: Arc::default() }
}

fn ends(ip: &str, port: u16) -> Ends {
    (None, Some(SocketAddr::new(ip.parse().unwrap(), port)))
}

fn is_open(seat: &Seat) -> bool {
    !seat.closer.is_closed.load(Ordering::Acquire)
}

#[test]
fn a_flood_from_one_subnet_closes_only_its_own_oldest() {
    let room = room(8);
    let patient = room.enter(ends("2001:db8:0:1::1", 1));
    let flood: Vec<_> = (1..=200).map(|host| room.enter(ends(&format!("2001:db8::{host}"), 1))).collect();
    assert!(is_open(&patient));
    assert_eq!(flood.iter().position(is_open), Some(200 - (MIN_STRANGERS - 1)));
}

#[test]
fn of_equals_the_oldest_stranger_goes() {
    let room = room(8);
    let flood: Vec<_> = (1..=200).map(|host| room.enter(ends(&format!("192.0.2.{host}"), 1))).collect();
    assert_eq!(flood.iter().position(is_open), Some(200 - MIN_STRANGERS));
}

#[test]
fn a_connection_that_reuses_the_addresses_outlives_the_old_one() {
    let room = room(8);
    let [old, new] = [(); 2].map(|()| room.enter(ends("192.0.2.1", 1)));
    drop(old);
    assert!(is_open(&new) && room.ledger.lock().entries.len() == 1);
}

#[test]
fn the_limits_hold_a_lone_connection_stays_and_nothing_is_left_behind() {
    for seed in 0..50 {
        let (room, mut random) = (room(8), StdRng::seed_from_u64(seed));
        let lone = room.enter(ends("192.0.2.1", 0));
        room.promote(lone.ends, Some("ann")).unwrap();
        let mut seats = Vec::new();
        for port in 1..500 {
            seats.push(room.enter(ends(&format!("192.0.2.{}", random.random_range(1..4)), port)));
            let index = random.random_range(0..seats.len());
            match random.random_range(0..6) {
                0 => drop(seats.swap_remove(index)),
                1 | 2 => drop(room.promote(seats[index].ends, Some(&random.random_range(0..9).to_string()))),
                _ => {}
            }
            let ledger = room.ledger.lock();
            let (strangers, callers) = (ledger.strangers.held.len(), ledger.callers.held.len());
            assert!(strangers <= MIN_STRANGERS && callers <= 8 && is_open(&lone), "seed {seed}");
            assert_eq!(strangers + callers, 1 + seats.iter().filter(|seat| is_open(seat)).count());
        }
        drop((seats, lone));
        let Ledger { entries, strangers, callers, .. } = &*room.ledger.lock();
        let left = [strangers, callers].map(|pool| pool.held.len() + pool.counts.len() + pool.ranks.len());
        assert_eq!((entries.len(), left), (0, [0, 0]), "seed {seed}");
    }
}
