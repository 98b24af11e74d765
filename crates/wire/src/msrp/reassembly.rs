//! Putting a message's chunks back together, without holding its content.

use super::{CPIM, Envelope, Head, Status, essence};

/// The most octets in a message's CPIM headers.
const MAX_ENVELOPE: usize = 8192;

/// One incoming message. Chunks must come in order, though they may overlap.
#[derive(Debug)]
pub struct Reassembly {
    max_size: u64,
    total: Option<u64>,
    received: u64,
    /// Where the next octet of the present chunk belongs.
    position: u64,
    /// What has come of the envelope, until it is whole.
    prefix: Vec<u8>,
    envelope: Option<(Envelope, usize)>,
}

impl Reassembly {
    /// For the message that `first` begins. Content without a CPIM wrapper gets an empty one.
    pub fn new(first: &Head, max_size: u64) -> Self {
        let bare = first.get("Content-Type").filter(|content_type| essence(content_type) != CPIM);
        let envelope = bare.map(|content_type| {
            let disposition = first.get("Content-Disposition");
            (Envelope::new(content_type).with_disposition(disposition), 0)
        });
        Self { max_size, total: None, received: 0, position: 0, prefix: Vec::new(), envelope }
    }

    /// Starts a chunk.
    pub fn begin(&mut self, head: &Head) -> Result<(), Status> {
        let range =
            head.range().ok_or_else(|| Status::new(Status::BAD_REQUEST, "the Byte-Range is malformed"))?;
        if range.offset > self.received {
            return Err(Status::new(Status::STOP, "an earlier part of the message is missing"));
        }
        (self.position, self.total) = (range.offset, self.total.or(range.total));
        self.check(self.total.or(range.end).unwrap_or(0).max(self.received))
    }

    /// Takes the next octets of the chunk. Returns those that are new content.
    pub fn push(&mut self, octets: &[u8]) -> Result<Vec<u8>, Status> {
        let known = usize::try_from(self.received - self.position).unwrap_or(usize::MAX);
        let new = octets.get(known..).unwrap_or_default();
        self.position += octets.len() as u64;
        self.received += new.len() as u64;
        self.check(self.received)?;
        if self.envelope.is_some() {
            return Ok(new.to_vec());
        }
        self.prefix.extend_from_slice(new);
        self.envelope = Envelope::parse(&self.prefix[..self.prefix.len().min(MAX_ENVELOPE)]);
        match self.envelope {
            Some((_, length)) => Ok(std::mem::take(&mut self.prefix).split_off(length)),
            None if self.prefix.len() < MAX_ENVELOPE => Ok(Vec::new()),
            None => Err(Status::new(
                Status::STOP,
                format!("the CPIM headers are longer than {MAX_ENVELOPE} octets"),
            )),
        }
    }

    /// Checks a message whose last chunk has ended.
    pub fn finish(&self) -> Result<(), Status> {
        match (&self.envelope, self.total) {
            (None, _) => Err(Status::new(Status::BAD_REQUEST, "the CPIM headers do not end")),
            (_, Some(total)) if total != self.received => Err(Status::new(
                Status::BAD_REQUEST,
                format!("the message ends after {} of {total} octets", self.received),
            )),
            _ => Ok(()),
        }
    }

    /// The envelope and its length in the message, once it is whole.
    pub fn envelope(&self) -> Option<(&Envelope, u64)> {
        self.envelope.as_ref().map(|(envelope, length)| (envelope, *length as u64))
    }

    /// How many octets have come, with the envelope.
    pub fn received(&self) -> u64 {
        self.received
    }

    /// How many there are to be, if the sender has said.
    pub fn total(&self) -> Option<u64> {
        self.total
    }

    fn check(&self, size: u64) -> Result<(), Status> {
        if size > self.max_size {
            Err(Status::new(Status::STOP, format!("the message is larger than {} octets", self.max_size)))
        } else if self.total.is_some_and(|total| size > total) {
            Err(Status::new(Status::BAD_REQUEST, "the message is longer than its Byte-Range says"))
        } else {
            Ok(())
        }
    }
}
