//! No file makes the reader panic.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use talkburst_client::Clip;

/// 400 octets of sound in this format.
fn wav(format: u16, channels: u16, bits: u16) -> Vec<u8> {
    let block = if format == 0x11 { 100 } else { channels * bits / 8 };
    let fields = [format, channels, 8000, 0, 16_000, 0, block, bits, 2, 193].map(u16::to_le_bytes).concat();
    let fields = &fields[..if format == 0x11 { 20 } else { 16 }];
    [
        b"RIFF\xb8\x01\0\0WAVEfmt ",
        &[fields.len() as u8, 0, 0, 0][..],
        fields,
        b"data\x90\x01\0\0",
        &[0x15; 400],
    ]
    .concat()
}

fn milliseconds(file: Vec<u8>) -> Result<u128, String> {
    Clip::from_bytes("in.wav".as_ref(), file)
        .map(|clip| clip.duration().as_millis())
        .map_err(|error| error.to_string())
}

#[test]
fn g711_needs_no_extension_size() {
    assert_eq!([6, 7].map(|format| milliseconds(wav(format, 1, 8))), [Ok(50), Ok(50)]);
}

#[test]
fn a_header_inside_the_sound_is_only_sound() {
    let (mut outer, mut inner) = (wav(1, 1, 16), wav(1, 1, 16));
    inner[22..24].fill(0xff);
    outer[44..144].copy_from_slice(&inner[..100]);
    outer[1] = 0;
    assert_eq!(milliseconds(outer), Ok(25));
}

proptest! {
    #![proptest_config(Config { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_damaged_wav_is_read_or_refused(
        (format, channels, bits) in prop::sample::select(vec![(1, 1, 16), (1, 2, 8), (3, 1, 32), (0x11, 1, 4)]),
        damage in prop::collection::vec((12..56usize, prop_oneof![Just(0), Just(255), any::<u8>()]), 1..4),
        length in prop_oneof![Just(448usize), 12..448usize],
    ) {
        let mut bytes = wav(format, channels, bits);
        prop_assert!(Clip::from_bytes("whole.wav".as_ref(), bytes.clone()).is_ok());
        damage.into_iter().for_each(|(at, value)| bytes[at] = value);
        bytes.truncate(length);
        if let Err(error) = Clip::from_bytes("in.wav".as_ref(), bytes) {
            prop_assert!(error.to_string().starts_with("in.wav: "));
        }
    }
}
