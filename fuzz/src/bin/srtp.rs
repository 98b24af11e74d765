//! SRTP. Nothing made up is authentic, and whatever is sealed opens once, as it was.
#![no_main]

use std::time::Duration;

use talkburst_srtp::{Receiver, Sender};
use talkburst_wire::sdp::Suite;

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    let Some((&choice, packets)) = octets.split_first() else { return };
    // The 32-bit tag is left out, since a long run would hit it by chance.
    let mut sender = Sender::new([Suite::Gcm128, Suite::Gcm256, Suite::Cm80][usize::from(choice % 3)]);
    let mut receiver = Receiver::new(sender.key());
    for packet in packets.chunks(usize::from(choice) + 1).take(16) {
        let (mut sealed, mut plain) = (Vec::new(), [0; 512]);
        assert!(receiver.open(packet, &mut plain).is_err());
        if sender.seal(packet, Duration::ZERO, &mut sealed).is_ok() {
            let length = receiver.open(&sealed, &mut plain).expect("it is authentic").length;
            // The sender may have renumbered it.
            assert_eq!((&plain[..2], &plain[4..length]), (&packet[..2], &packet[4..]));
            assert!(receiver.open(&sealed, &mut plain).is_err());
        }
    }
});
