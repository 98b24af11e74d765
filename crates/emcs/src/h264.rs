//! Making a camera's H.264 fit a group: packets that any path carries, and parameter sets before each key frame,
//! since listeners join at any time and never see the camera's SDP.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use talkburst_wire::h264::{self, Depacketizer};

use crate::feed::MAX_PAYLOAD;

const IDR: u8 = 5;
const SEQUENCE_PARAMETERS: u8 = 7;
const PICTURE_PARAMETERS: u8 = 8;
/// The largest parameter set that is remembered.
const MAX_PARAMETERS: usize = 1024;

#[derive(Default)]
pub(crate) struct Repacketizer {
    depacketizer: Depacketizer,
    /// The latest of each kind.
    parameters: [Option<Vec<u8>>; 2],
    /// The source has sent them since its latest slice.
    are_fresh: bool,
}

impl Repacketizer {
    /// From the source's `fmtp` (RFC 6184 section 8.1).
    pub(crate) fn new(fmtp: &str) -> Self {
        let sets =
            fmtp.split(';').find_map(|parameter| parameter.trim().strip_prefix("sprop-parameter-sets="));
        let mut own = Self::default();
        for set in sets.unwrap_or_default().split(',') {
            // Some cameras leave start codes in a set.
            let octets = BASE64_STANDARD_NO_PAD.decode(set.trim().trim_end_matches('=')).unwrap_or_default();
            for unit in h264::units(&[&[0, 0, 1], &octets[..]].concat()) {
                own.depacketizer.push(unit);
                own.remember(unit);
            }
        }
        Self { are_fresh: false, ..own }
    }

    /// The payloads to send for one of the source's.
    pub(crate) fn push(&mut self, payload: &[u8], after_loss: bool) -> Vec<Vec<u8>> {
        if after_loss {
            self.depacketizer.lose();
        }
        let mut payloads = Vec::new();
        for unit in h264::units(&self.depacketizer.push(payload)) {
            let starts_key_frame =
                h264::unit_type(unit) == IDR && unit.get(1).is_some_and(|&octet| octet >= 0x80);
            if starts_key_frame && !self.are_fresh {
                payloads.extend(self.parameters.iter().flatten().cloned());
            }
            self.remember(unit);
            payloads.extend(h264::write_payloads(unit, MAX_PAYLOAD));
        }
        payloads
    }

    fn remember(&mut self, unit: &[u8]) {
        match h264::unit_type(unit) {
            kind @ (SEQUENCE_PARAMETERS | PICTURE_PARAMETERS) if unit.len() <= MAX_PARAMETERS => {
                self.parameters[usize::from(kind - SEQUENCE_PARAMETERS)] = Some(unit.to_vec());
                self.are_fresh |= kind == SEQUENCE_PARAMETERS;
            }
            1..=IDR => self.are_fresh = false,
            _ => {}
        }
    }
}
