//! Each benchmark at a tiny size. Only its counts are checked.

use serde_json::Value;

use crate::support::*;

fn bench(words: &str) -> Vec<Value> {
    let mut command = binary("talkburst");
    command.args(["bench", "--json"]).args(words.split(' ')).env("PATH", std::env::var_os("PATH").unwrap());
    serde_json::from_str(&run(&mut command).ok()).unwrap()
}

#[test]
fn each_sender_s_deliveries_are_counted_at_the_far_end() {
    let costs = bench("relay --shapes 2x3 --rate 300 --seconds 1 --rounds 1");
    assert_eq!(costs.len(), 8);
    for cost in costs {
        let count = |name: &str| cost[name].as_u64().unwrap();
        assert!(count("delivered") > 0 && count("delivered") + count("lost") == 300, "{cost}");
    }
}

#[test]
fn access_and_joins_are_measured() {
    let trips = bench("access --samples 5 --rounds 1 --large 250 --load 2");
    assert_eq!(
        trips.iter().filter(|trip| trip["p50_microseconds"]["median"].as_f64().unwrap() > 0.0).count(),
        5
    );
    assert_eq!(bench("joins --sizes 2,30 --joins 3 --rounds 1")[1]["size"], 30);
}

#[test]
fn churn_leaves_no_leg_and_no_key_behind() {
    let stages = bench("memory --participants 60 --churn 1s --watch --connect");
    let counts =
        |stage: usize| ["participants", "legs", "keys"].map(|name| stages[stage][name].as_u64().unwrap());
    assert_eq!((counts(1)[0], counts(2), counts(3)), (60, counts(1), counts(0)));
}
