//! MSRP, message/cpim and the reports. Where a stream is split makes no difference.

#![no_main]

use talkburst_wire::msrp::{Decoder, Part, Reassembly, Report};

/// Each frame's parts until the first fault, with its body in one piece.
fn decode<'a>(pieces: impl Iterator<Item = &'a [u8]>) -> Vec<Part> {
    let (mut decoder, mut parts) = (Decoder::default(), Vec::new());
    for piece in pieces {
        decoder.push(piece);
        loop {
            match (decoder.poll(), parts.last_mut()) {
                (Ok(Some(Part::Body(more))), Some(Part::Body(body))) => body.extend(more),
                (Ok(Some(part)), _) => parts.push(part),
                (Ok(None), _) => break,
                (Err(_), _) => return parts,
            }
        }
    }
    parts
}

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    drop(Report::parse(octets).map(|report| report.encode()));
    let [whole, split] = [usize::MAX, 7].map(|size| {
        let mut parts = decode(octets.chunks(size));
        parts.truncate(parts.iter().rposition(|part| matches!(part, Part::End(_))).map_or(0, |end| end + 1));
        parts
    });
    assert_eq!(whole, split);
    let mut message = None;
    for part in whole {
        match part {
            Part::Head(head) => {
                drop((head.status(), head.message_id()));
                drop(message.get_or_insert_with(|| Reassembly::new(&head, 1000)).begin(&head));
            }
            Part::Body(body) => drop(message.as_mut().map(|message| message.push(&body))),
            Part::End(_) => {
                let envelope = message.as_ref().and_then(Reassembly::envelope);
                drop(envelope.map(|(envelope, _)| (envelope.file_name(), envelope.encode())));
                drop(message.as_ref().map(Reassembly::finish));
            }
        }
    }
});
