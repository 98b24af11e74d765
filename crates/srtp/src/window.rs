//! Which indices of one source have been used (RFC 3711 section 3.3).

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Window {
    pub(crate) highest: u64,
    /// Bit `n` stands for `highest - n`. None is set before the first packet.
    used: u64,
}

impl Window {
    pub(crate) fn is_empty(&self) -> bool {
        self.used == 0
    }

    /// The index with this sequence number that is nearest to the highest (3.3.1). It fails before the first of all.
    pub(crate) fn estimate(&self, sequence: u16) -> Option<u64> {
        let step = sequence.wrapping_sub(self.highest as u16).cast_signed();
        match self.highest.checked_add_signed(step.into()) {
            // Libraries differ over a step of exactly half the range.
            _ if step == i16::MIN => None,
            None => Some(sequence.into()).filter(|_| step < -64),
            index => index,
        }
    }

    pub(crate) fn remembers(&self, index: u64) -> bool {
        index + u64::from(u64::BITS) > self.highest
    }

    pub(crate) fn is_unused(&self, index: u64) -> bool {
        index > self.highest || (self.remembers(index) && self.used & 1 << (self.highest - index) == 0)
    }

    /// Notes an unused index. Returns whether it is the highest.
    pub(crate) fn mark(&mut self, index: u64) -> bool {
        if index > self.highest {
            self.used = self.used.unbounded_shl((index - self.highest).min(64) as u32);
            self.highest = index;
        }
        self.used |= 1 << (self.highest - index);
        index == self.highest
    }
}
