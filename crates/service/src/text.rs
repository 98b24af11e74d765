//! Text files as people save them.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The largest text file read.
const MAX_SIZE: u64 = 16 << 20;

/// Reads a file, or standard input for `-`, as UTF-8 or UTF-16 with any line ends.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let read = || {
        let source: Box<dyn Read> = if path == Path::new("-") {
            Box::new(std::io::stdin())
        } else {
            Box::new(std::fs::File::open(path)?)
        };
        let mut bytes = Vec::new();
        source.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_SIZE {
            bail!("it is larger than {} MiB", MAX_SIZE >> 20);
        }
        decode(&bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    // Without a byte order mark, UTF-16 shows in the zero half of the first character.
    let (encoding, skip) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[skip..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if damaged {
        let line =
            1 + text.chars().take_while(|&c| c != char::REPLACEMENT_CHARACTER).filter(|&c| c == '\n').count();
        bail!("line {line} is not {} text; save the file as UTF-8", encoding.name());
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn every_usual_encoding_reads_alike() {
        let utf16 =
            |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        for saved in ["a = 'Zoë'\nb\n", "\u{feff}a = 'Zoë'\r\nb\r\n", "a = 'Zoë'\rb\r"] {
            for bytes in [saved.into(), utf16(saved, u16::to_le_bytes), utf16(saved, u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), "a = 'Zoë'\nb\n");
            }
        }
    }

    #[test]
    fn another_encoding_is_refused_by_line() {
        assert!(decode(b"a\nZo\xeb\n").unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
    }
}
