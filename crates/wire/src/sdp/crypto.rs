//! Keys for SRTP in `a=crypto` (RFC 4568, RFC 7714 section 14.1).

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

use crate::Ssrc;

/// The most `a=crypto` lines that are read for one `m=` line.
const MAX_LINES: usize = 8;

/// A cipher with its authentication.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Suite {
    /// `AEAD_AES_128_GCM`.
    Gcm128,
    /// `AEAD_AES_256_GCM`.
    Gcm256,
    /// `AES_CM_128_HMAC_SHA1_80`.
    Cm80,
    /// `AES_CM_128_HMAC_SHA1_32`.
    Cm32,
}

/// Each suite's name, and the octets of its master key and salt.
const SUITES: [(Suite, &str, usize, usize); 4] = [
    (Suite::Gcm128, "AEAD_AES_128_GCM", 16, 12),
    (Suite::Gcm256, "AEAD_AES_256_GCM", 32, 12),
    (Suite::Cm80, "AES_CM_128_HMAC_SHA1_80", 16, 14),
    (Suite::Cm32, "AES_CM_128_HMAC_SHA1_32", 16, 14),
];

/// A master key and salt. `Debug` shows only the suite.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key {
    suite: Suite,
    octets: [u8; Self::MAX_SIZE],
}

impl Key {
    /// The octets of the longest key with its salt.
    pub const MAX_SIZE: usize = 44;

    /// Takes as many of these random octets as the suite needs.
    pub fn new(suite: Suite, mut octets: [u8; Self::MAX_SIZE]) -> Self {
        let (.., key, salt) = SUITES[suite as usize];
        octets[key + salt..].fill(0);
        Self { suite, octets }
    }

    /// What it is for.
    pub fn suite(&self) -> Suite {
        self.suite
    }

    /// The master key and the master salt.
    pub fn parts(&self) -> (&[u8], &[u8]) {
        let (.., key, salt) = SUITES[self.suite as usize];
        self.octets[..key + salt].split_at(key)
    }

    /// As `a=crypto` has it after the tag. This is the secret itself.
    pub fn reveal(&self) -> String {
        let (key, salt) = self.parts();
        format!("{} inline:{}", SUITES[self.suite as usize].1, STANDARD.encode([key, salt].concat()))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Key").field(&self.suite).finish_non_exhaustive()
    }
}

/// Reads what [`Key::reveal`] writes, perhaps with a lifetime. The error never repeats the text.
impl FromStr for Key {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut words = text.split(' ');
        let named =
            words.next().and_then(|name| SUITES.iter().find(|suite| suite.1.eq_ignore_ascii_case(name)));
        let &(suite, _, key, salt) = named.ok_or("its suite is not AES-GCM or AES_CM_128_HMAC_SHA1")?;
        let inline =
            words.next().and_then(|word| word.strip_prefix("inline:")).ok_or("it has no inline key")?;
        if inline.contains([':', ';']) {
            return Err("it has an MKI or several keys");
        }
        // The others turn protection off, or change how keys are made (RFC 4568 section 6.3).
        if words.any(|parameter| !parameter.starts_with('-') && !parameter.starts_with("WSH=")) {
            return Err("it has a session parameter other than WSH");
        }
        let decoded =
            STANDARD_NO_PAD.decode(inline.split('|').next().unwrap_or_default().trim_end_matches('='));
        let decoded = decoded.ok().filter(|octets| octets.len() == key + salt);
        let mut octets = [0; Self::MAX_SIZE];
        octets[..key + salt].copy_from_slice(&decoded.ok_or("its key is not base64 of the suite's length")?);
        Ok(Self { suite, octets })
    }
}

/// One `a=crypto` line: the key for what its writer sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crypto {
    /// An answer repeats the tag of the line that it accepts.
    pub tag: u32,
    /// The key.
    pub key: Key,
}

/// How the packets of an `m=` line are protected and recognised.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Security {
    /// The usable `a=crypto` lines, in order of preference. Without any, packets are plain.
    pub crypto: Vec<Crypto>,
    /// The line says `RTP/AVP` although it has keys, and so takes a plain answer too (RFC 8643).
    pub is_optional: bool,
    /// `a=ssrc` (RFC 5576): a source by which the writer's packets are known from behind a NAT.
    pub ssrc: Option<Ssrc>,
    /// `a=secured-beyond`: a Participating Function writes this, and the leg from it to the client is encrypted.
    pub is_secured_beyond: bool,
}

impl Security {
    /// Fails if the line `is_secure` and has no usable key.
    pub(super) fn parse<'a, I: Iterator<Item = &'a str>>(
        is_secure: bool,
        values: impl Fn(&'a str) -> I,
    ) -> Result<Self, &'static str> {
        let (mut crypto, mut problem) = (Vec::new(), "there is none");
        for line in values("crypto").take(MAX_LINES) {
            let (tag, key) = line.split_once(' ').unwrap_or_default();
            match tag
                .parse()
                .map_err(|_| "it has no tag")
                .and_then(|tag| Ok(Crypto { tag, key: key.parse()? }))
            {
                Ok(usable) => crypto.push(usable),
                Err(why) => problem = why,
            }
        }
        if is_secure && crypto.is_empty() {
            return Err(problem);
        }
        Ok(Self {
            is_optional: !is_secure && !crypto.is_empty(),
            crypto,
            ssrc: values("ssrc").next().and_then(|value| value.split(' ').next()?.parse().ok()).map(Ssrc),
            is_secured_beyond: values("secured-beyond").next().is_some(),
        })
    }

    /// The writer's key, if its first choice is accepted.
    pub fn key(&self) -> Option<Key> {
        self.crypto.first().map(|crypto| crypto.key)
    }

    /// Accepts this offer's first choice, with the answerer's own key.
    pub fn answer(&self, key: Option<Key>) -> Self {
        let crypto = self.crypto.first().zip(key).map(|(offered, key)| Crypto { tag: offered.tag, key });
        Self { crypto: Vec::from_iter(crypto), is_optional: self.is_optional, ..Self::default() }
    }

    pub(super) fn profile(&self) -> &'static str {
        if self.crypto.is_empty() || self.is_optional { "RTP/AVP" } else { "RTP/SAVP" }
    }

    pub(super) fn attributes(&self) -> impl Iterator<Item = String> {
        (self.crypto.iter().map(|crypto| format!("crypto:{} {}", crypto.tag, crypto.key.reveal())))
            .chain(self.ssrc.map(|ssrc| format!("ssrc:{0} cname:{0:08x}", ssrc.0)))
            .chain(self.is_secured_beyond.then(|| "secured-beyond".to_owned()))
    }
}
