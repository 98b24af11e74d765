//! The kernel's links, routes and neighbours.

#![no_main]

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    // None is whole without its fixed part and an attribute.
    assert!(talkburst_relay::read_netlink(body) == [false; 3] || body.len() >= 20);
});
