//! Indices, whatever a talker does. `tests/services/srtp.rs` checks the ciphers against libsrtp.

use std::collections::HashSet;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use talkburst_srtp::{Error, Receiver, Sender};
use talkburst_wire::sdp::Suite;

fn packet(ssrc: u32, sequence: u16) -> Vec<u8> {
    [&[0x80, 0][..], &sequence.to_be_bytes(), &[0; 4], &ssrc.to_be_bytes(), &[0; 16]].concat()
}

fn seal(sender: &mut Sender, packet: &[u8], milliseconds: u64) -> Result<Vec<u8>, Error> {
    let mut out = Vec::new();
    sender.seal(packet, Duration::from_millis(milliseconds), &mut out).map(|()| out)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// Each payload is zero, so its ciphertext is the keystream.
    #[test]
    fn no_keystream_repeats_and_the_receiver_follows(
        suite in prop::sample::select(vec![Suite::Gcm128, Suite::Gcm256, Suite::Cm80, Suite::Cm32]),
        steps in prop::collection::vec((0..3u32, prop_oneof![Just(1), -3..3i16, any::<i16>(), Just(i16::MIN)], 0..300u64), 1..200),
    ) {
        let mut sender = Sender::new(suite);
        let (mut receiver, mut streams, mut sequence, mut now) = (Receiver::new(sender.key()), HashSet::new(), 65_530u16, 0);
        for (ssrc, step, pause) in steps {
            (sequence, now) = (sequence.wrapping_add_signed(step), now + pause);
            let Ok(sealed) = seal(&mut sender, &packet(ssrc, sequence), now) else {
                prop_assert!(pause < 200);
                continue;
            };
            prop_assert!(streams.insert(sealed[12..28].to_vec()));
            let mut out = [0; 64];
            let length = receiver.open(&sealed, &mut out).unwrap().length;
            prop_assert_eq!(&out[4..length], &packet(ssrc, sequence)[4..]);
            prop_assert!(receiver.open(&sealed, &mut out).is_err());
        }
    }

    #[test]
    fn any_change_is_noticed(is_gcm: bool, is_rtcp: bool, bit in 0..38 * 8usize) {
        let (mut sender, mut plain) = (Sender::new(if is_gcm { Suite::Gcm128 } else { Suite::Cm80 }), packet(1, 1));
        plain[1] = if is_rtcp { 204 } else { 0 };
        let mut sealed = seal(&mut sender, &plain, 0).unwrap();
        sealed[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(Receiver::new(sender.key()).open(&sealed, &mut [0; 64]).is_err());
    }
}

#[test]
fn a_new_receiver_finds_the_counter_of_a_source_that_has_wrapped() -> Result<(), Error> {
    let mut sender = Sender::new(Suite::Gcm128);
    for step in 0..40 * 4u32 {
        seal(&mut sender, &packet(1, (step * 16_384) as u16), 0)?;
    }
    let mut receiver = Receiver::new(sender.key());
    let mut heard = Vec::new();
    for sequence in 0..20 {
        heard.push(receiver.open(&seal(&mut sender, &packet(1, sequence), 0)?, &mut [0; 64]).is_ok());
    }
    assert!(!heard[0] && heard[10..].iter().all(|&heard| heard), "{heard:?}");
    Ok(())
}

#[test]
fn a_key_with_too_many_sources_is_used_up() {
    let mut sender = Sender::new(Suite::Gcm128);
    assert!((0..1024).all(|ssrc| seal(&mut sender, &packet(ssrc, 1), 0).is_ok()));
    assert_eq!(seal(&mut sender, &packet(1024, 1), 0), Err(Error::Exhausted));
    assert_eq!(seal(&mut sender, &packet(0, 1), 0), Err(Error::Repeated));
}
