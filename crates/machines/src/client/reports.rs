//! A client's quality feedback on one stream (7.1.2).

use std::time::Duration;

use talkburst_wire::rtcp::{self, SenderInfo};
use talkburst_wire::{NtpTimestamp, Ssrc, rtp};

use crate::Time;
use crate::reception::Reception;

/// How long after a burst its sender report is awaited, before the receiver report goes without it (7.1.2.2).
const SUPERVISION: Duration = Duration::from_secs(1);
/// For synchronised streams: when the first sender report of a burst goes, and then how often (RFC 3550 6.2).
const SYNCHRONISATION: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(5));

#[derive(Debug, Default)]
pub(super) struct Reporter {
    /// Packets and payload octets sent in all.
    sent: (u32, u32),
    sending: bool,
    sender_report_due: Option<Time>,
    /// The burst being heard, and whether it has packets that no report covers.
    hearing: (Option<Reception>, bool),
    owed: Option<Owed>,
}

/// A receiver report that has yet to go.
#[derive(Debug)]
struct Owed {
    reception: Reception,
    /// The sender report that it answers, and when that came.
    answers: Option<(NtpTimestamp, Time)>,
    due: Time,
}

impl Reporter {
    pub(super) fn note_sent(&mut self, octets: usize, synchronised: bool, now: Time) {
        self.sent = (self.sent.0.wrapping_add(1), self.sent.1.wrapping_add(octets as u32));
        if !std::mem::replace(&mut self.sending, true) && synchronised {
            self.sender_report_due = Some(now + SYNCHRONISATION.0);
        }
    }

    /// 7.1.2.1.
    pub(super) fn note_released(&mut self, now: Time) {
        if std::mem::take(&mut self.sending) {
            self.sender_report_due = Some(now);
        }
    }

    pub(super) fn note_heard(&mut self, header: &rtp::Header, clock_rate: u32, now: Time) {
        Reception::count(&mut self.hearing.0, header, clock_rate, now);
        self.hearing.1 = true;
    }

    /// The burst being heard is over.
    pub(super) fn note_silence(&mut self, now: Time) {
        if let (Some(reception), true) = std::mem::take(&mut self.hearing) {
            self.owed = Some(Owed { reception, answers: None, due: now + SUPERVISION });
        }
    }

    /// A sender report is answered after `delay`, which keeps a large group from answering all at once.
    pub(super) fn handle_sender_report(&mut self, ssrc: Ssrc, ntp: NtpTimestamp, delay: Duration, now: Time) {
        let ended = self.owed.as_ref().filter(|owed| owed.answers.is_none()).map(|owed| owed.reception);
        let Some(reception) =
            ended.into_iter().chain(self.hearing.0).find(|reception| reception.ssrc == ssrc)
        else {
            return;
        };
        self.hearing.1 &= ended.is_some();
        self.owed = Some(Owed { reception, answers: Some((ntp, now)), due: now + delay });
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.sender_report_due.into_iter().chain(self.owed.as_ref().map(|owed| owed.due)).min()
    }

    /// The next compound packet that is due. `rtp_timestamp` is the stream's clock now.
    pub(super) fn poll(&mut self, ssrc: Ssrc, rtp_timestamp: u32, now: Time) -> Option<Vec<u8>> {
        // It says nothing of the user (RFC 7022).
        let cname = || format!("{:08x}", ssrc.0);
        if self.sender_report_due.take_if(|due| *due <= now).is_some() {
            self.sender_report_due = self.sending.then(|| now + SYNCHRONISATION.1);
            let ntp = NtpTimestamp::from_unix(now.since_epoch());
            let info = SenderInfo { ntp, rtp_timestamp, packets: self.sent.0, octets: self.sent.1 };
            return Some(rtcp::write_report(ssrc, Some(info), &[], &cname()));
        }
        let Owed { reception, answers, .. } = self.owed.take_if(|owed| owed.due <= now)?;
        let block = reception.block(answers.map(|(ntp, came)| (ntp.middle(), now.since(came))));
        Some(rtcp::write_report(ssrc, None, &[block], &cname()))
    }
}
