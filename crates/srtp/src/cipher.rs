//! Session keys, and what each suite does to a packet.

use aes::cipher::{BlockCipherEncrypt, KeyInit};
use aes::{Aes128Enc, Aes256Enc};
use ring::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hmac;
use talkburst_wire::sdp::{Key, Suite};

use crate::{Error, Head};

const GCM_TAG: usize = 16;
/// The E flag of SRTCP's index word.
const ENCRYPTED: u32 = 1 << 31;

/// The keys of RTP or of RTCP, as derived. They are far smaller than a [`Cipher`], and quick to make one of.
#[derive(Clone, Copy)]
pub(crate) struct Derived {
    suite: Suite,
    /// The encryption key. For AES-CM, the authentication key follows it.
    keys: [u8; 36],
    salt: [u8; 14],
}

pub(crate) struct Cipher {
    salt: [u8; 14],
    kind: Kind,
}

// A pointer to follow would cost each listener's packet another cache miss.
#[allow(clippy::large_enum_variant)]
enum Kind {
    Gcm(LessSafeKey),
    /// With the length of RTP's tag.
    Cm(Aes128Enc, hmac::Key, usize),
}

/// AES in counter mode (4.1.1).
fn apply_keystream(encrypt: impl Fn(&mut aes::Block), start: [u8; 14], data: &mut [u8]) {
    for (count, chunk) in (0..=u16::MAX).zip(data.chunks_mut(16)) {
        let mut block = aes::Block::default();
        block[..14].copy_from_slice(&start);
        block[14..].copy_from_slice(&count.to_be_bytes());
        encrypt(&mut block);
        chunk.iter_mut().zip(block).for_each(|(octet, key)| *octet ^= key);
    }
}

impl Derived {
    /// For RTP and for RTCP (4.3.1, with a derivation rate of 0).
    pub(crate) fn pair(master: &Key) -> [Self; 2] {
        let ((key, salt), suite) = (master.parts(), master.suite());
        let (short, long) = (Aes128Enc::new_from_slice(key).ok(), Aes256Enc::new_from_slice(key).ok());
        let encrypt = |block: &mut aes::Block| {
            short.iter().for_each(|aes| aes.encrypt_block(block));
            long.iter().for_each(|aes| aes.encrypt_block(block));
        };
        let derive = |label: u8, out: &mut [u8]| {
            let mut start = [0; 14];
            start[..salt.len()].copy_from_slice(salt);
            start[7] ^= label;
            apply_keystream(encrypt, start, out);
        };
        [0, 3].map(|label| {
            let mut derived = Self { suite, keys: [0; _], salt: [0; _] };
            let (encryption, authentication) = derived.keys.split_at_mut(key.len());
            derive(label, encryption);
            derive(label + 1, authentication);
            derive(label + 2, &mut derived.salt[..salt.len()]);
            derived
        })
    }

    pub(crate) fn cipher(&self) -> Cipher {
        let gcm = |algorithm: &'static aead::Algorithm| {
            let key = UnboundKey::new(algorithm, &self.keys[..algorithm.key_len()]);
            Kind::Gcm(LessSafeKey::new(key.expect("the key has the algorithm's length")))
        };
        let kind = match self.suite {
            Suite::Gcm128 => gcm(&aead::AES_128_GCM),
            Suite::Gcm256 => gcm(&aead::AES_256_GCM),
            suite => Kind::Cm(
                Aes128Enc::new_from_slice(&self.keys[..16]).expect("that is 128 bits"),
                hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &self.keys[16..]),
                if suite == Suite::Cm32 { 4 } else { 10 },
            ),
        };
        Cipher { salt: self.salt, kind }
    }

    /// The index that an SRTCP packet claims. It fails if the packet is not encrypted.
    pub(crate) fn rtcp_index(&self, packet: &[u8]) -> Result<u64, Error> {
        let tag = if matches!(self.suite, Suite::Cm80 | Suite::Cm32) { 10 } else { 0 };
        let word =
            packet[..packet.len().saturating_sub(tag)].last_chunk().map(|&word| u32::from_be_bytes(word));
        word.filter(|word| word & ENCRYPTED != 0).map(|word| (word ^ ENCRYPTED).into()).ok_or(Error::Forged)
    }
}

impl Cipher {
    /// The salt, mixed with source and index at its end (4.1.1; RFC 7714 sections 8.1 and 9.1).
    fn start<const N: usize>(&self, head: &Head, index: u64) -> [u8; N] {
        let mixed = (u128::from(head.ssrc.0) << 48 | u128::from(index)).to_be_bytes();
        std::array::from_fn(|at| self.salt[at] ^ mixed[16 - N + at])
    }

    /// Protects the packet that fills `buffer` from `at` on.
    pub(crate) fn seal(&self, head: &Head, index: u64, buffer: &mut Vec<u8>, at: usize) -> Result<(), Error> {
        let (is_rtp, word) = (head.sequence.is_some(), trailer(head, index));
        let (header, payload) = buffer[at..].split_at_mut(head.length);
        match &self.kind {
            Kind::Gcm(key) => {
                let nonce = Nonce::assume_unique_for_key(self.start(head, index));
                let tag = key.seal_in_place_separate_tag(
                    nonce,
                    Aad::from(associated(head, header, word, &mut [0; 12])),
                    payload,
                );
                buffer.extend_from_slice(tag.map_err(|_| Error::Malformed)?.as_ref());
                buffer.extend(word.iter().filter(|_| !is_rtp));
            }
            Kind::Cm(aes, key, length) => {
                apply_keystream(|block| aes.encrypt_block(block), self.start(head, index), payload);
                let tag = sign(key, &buffer[at..], word);
                buffer.extend(word.iter().filter(|_| !is_rtp));
                buffer.extend_from_slice(&tag.as_ref()[..if is_rtp { *length } else { 10 }]);
            }
        }
        Ok(())
    }

    /// Returns the plain packet's length. After a failure, what follows the header may be garbled.
    pub(crate) fn open(&self, head: &Head, index: u64, packet: &mut [u8]) -> Result<usize, Error> {
        let (is_rtp, word) = (head.sequence.is_some(), trailer(head, index));
        let (tag, index_size) = match self.kind {
            Kind::Gcm(_) => (GCM_TAG, if is_rtp { 0 } else { 4 }),
            Kind::Cm(.., length) if is_rtp => (length, 0),
            Kind::Cm(..) => (10, 4),
        };
        let end = packet
            .len()
            .checked_sub(tag + index_size)
            .filter(|&end| end >= head.length)
            .ok_or(Error::Malformed)?;
        match &self.kind {
            Kind::Gcm(key) => {
                let (header, rest) = packet[..end + tag].split_at_mut(head.length);
                let nonce = Nonce::assume_unique_for_key(self.start(head, index));
                key.open_in_place(nonce, Aad::from(associated(head, header, word, &mut [0; 12])), rest)
                    .map_err(|_| Error::Forged)?;
            }
            Kind::Cm(aes, key, _) => {
                let expected = sign(key, &packet[..end], word);
                // Every octet is compared, so that the time taken says nothing.
                let given = packet[end + index_size..].iter().zip(expected.as_ref());
                if given.fold(0, |difference, (a, b)| std::hint::black_box(difference | (a ^ b))) != 0 {
                    return Err(Error::Forged);
                }
                apply_keystream(
                    |block| aes.encrypt_block(block),
                    self.start(head, index),
                    &mut packet[head.length..end],
                );
            }
        }
        Ok(end)
    }
}

/// What is authenticated after the packet: RTP's rollover counter, or SRTCP's index word.
fn trailer(head: &Head, index: u64) -> [u8; 4] {
    if head.sequence.is_some() { (index >> 16) as u32 } else { index as u32 | ENCRYPTED }.to_be_bytes()
}

/// RFC 7714 sections 8.2 and 9.2.
fn associated<'a>(head: &Head, header: &'a [u8], word: [u8; 4], room: &'a mut [u8; 12]) -> &'a [u8] {
    if head.sequence.is_some() {
        return header;
    }
    room[..8].copy_from_slice(header);
    room[8..].copy_from_slice(&word);
    room
}

fn sign(key: &hmac::Key, packet: &[u8], trailer: [u8; 4]) -> hmac::Tag {
    let mut context = hmac::Context::with_key(key);
    context.update(packet);
    context.update(&trailer);
    context.sign()
}
