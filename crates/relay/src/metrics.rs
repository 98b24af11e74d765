//! What the workers count. Each writes only its own numbers, and a scrape adds them up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use opentelemetry::KeyValue;
use opentelemetry::metrics::Meter;
use talkburst_machines::relay::Counter;

/// Why a datagram went no further.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Dropped {
    Switch(Counter),
    TooLarge,
    SendFailed,
    OwnerBehind,
}

const REASONS: [(Dropped, &str); 13] = [
    (Dropped::Switch(Counter::Stranger), "unknown_source"),
    (Dropped::Switch(Counter::Malformed), "malformed"),
    (Dropped::Switch(Counter::PayloadType), "payload_type"),
    (Dropped::Switch(Counter::Unpermitted), "no_permission"),
    (Dropped::Switch(Counter::Late), "late"),
    (Dropped::Switch(Counter::BufferFull), "buffer_full"),
    (Dropped::Switch(Counter::Congestion), "congestion"),
    (Dropped::Switch(Counter::Unselected), "other_session"),
    (Dropped::Switch(Counter::Forged), "not_authentic"),
    (Dropped::Switch(Counter::Flood), "rate_limit"),
    (Dropped::TooLarge, "too_large"),
    (Dropped::SendFailed, "send_failed"),
    (Dropped::OwnerBehind, "owner_behind"),
];

/// Aligned so that no two workers share a cache line.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct Counters {
    pub(crate) received: AtomicU64,
    pub(crate) sent: AtomicU64,
    pub(crate) by_xdp: AtomicU64,
    pub(crate) sessions: AtomicU64,
    pub(crate) legs: AtomicU64,
    dropped: [AtomicU64; REASONS.len()],
}

impl Counters {
    pub(crate) fn discard(&self, why: Dropped, count: u64) {
        if let Some(index) = REASONS.iter().position(|reason| reason.0 == why) {
            self.dropped[index].fetch_add(count, Relaxed);
        }
    }
}

pub(crate) fn publish(meter: &Meter, workers: Arc<[Arc<Counters>]>) {
    let total = move |pick: &dyn Fn(&Counters) -> &AtomicU64| -> u64 {
        workers.iter().map(|worker| pick(worker).load(Relaxed)).sum()
    };
    let [received, sent, by_xdp, dropped, sessions] = std::array::repeat(total);
    meter
        .u64_observable_counter("talkburst.relay.packets.received")
        .with_description("Datagrams received")
        .with_callback(move |metric| metric.observe(received(&|worker| &worker.received), &[]))
        .build();
    meter
        .u64_observable_counter("talkburst.relay.packets.sent")
        .with_description("Datagrams sent")
        .with_callback(move |metric| metric.observe(sent(&|worker| &worker.sent), &[]))
        .build();
    meter
        .u64_observable_counter("talkburst.relay.packets.by_xdp")
        .with_description("Those of the datagrams sent that went by AF_XDP")
        .with_callback(move |metric| metric.observe(by_xdp(&|worker| &worker.by_xdp), &[]))
        .build();
    meter
        .u64_observable_counter("talkburst.relay.packets.dropped")
        .with_description("Datagrams dropped, by reason")
        .with_callback(move |metric| {
            for (index, (_, reason)) in REASONS.iter().enumerate() {
                metric
                    .observe(dropped(&|worker| &worker.dropped[index]), &[KeyValue::new("reason", *reason)]);
            }
        })
        .build();
    meter
        .u64_observable_gauge("talkburst.relay.sessions")
        .with_description("Sessions held")
        .with_callback(move |metric| metric.observe(sessions(&|worker| &worker.sessions), &[]))
        .build();
}
