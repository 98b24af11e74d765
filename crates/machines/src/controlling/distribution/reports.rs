//! What a message's sender is told (7.12.3, 7.13.5, RFC 4975 section 7.1.2).

use talkburst_wire::msrp::{ByteRange, Flag, Kind, Leg, LegState, ProgressKind, Report, Status, Summary};

use super::{Delivery, Distributor, Message, MessageId, Origin};
use crate::ParticipantId;

/// A sender with this many frames unread is sent no report that a later one makes up for.
const BACKLOG: usize = 16;

impl<S> Message<S> {
    fn is_over(&self) -> bool {
        self.pending == 0 && self.arriving.is_none()
    }

    /// In the sender's terms, whose envelope has another length.
    fn senders_count(&self, octets: u64) -> u64 {
        octets.checked_sub(self.envelope.len() as u64).map_or(0, |content| content + self.origin.overhead)
    }

    fn state(&self, delivery: &Delivery) -> LegState {
        delivery.outcome.unwrap_or(LegState::Sent(self.senders_count(delivery.confirmed)))
    }

    /// What has become of the message as a whole.
    fn outcome(&self) -> Status {
        let tried = || self.deliveries.values().filter(|delivery| !delivery.is_left_out);
        let failure = |delivery: &Delivery| match delivery.outcome {
            Some(LegState::Done(code)) => Some(code).filter(|&code| code != Status::OK),
            _ => Some(Status::STOP),
        };
        match (tried().find_map(failure), tried().count()) {
            (_, 0) => Status::new(Status::NO_SESSION, "nobody in the session takes this message"),
            (Some(code), all) => Status::new(
                code,
                format!("{} of {all} receivers did not get it", tried().filter_map(failure).count()),
            ),
            (None, _) => Status::ok(),
        }
    }

    /// The documents that tell what is new.
    fn news(&mut self) -> Vec<Report> {
        let states: Vec<LegState> = self.deliveries.values().map(|delivery| self.state(delivery)).collect();
        let (is_over, wishes, mut reports) = (self.is_over(), self.origin.wishes, Vec::new());
        let mut legs = |is_due: &dyn Fn(&mut Delivery, LegState) -> bool| -> Vec<Leg> {
            let leg = |(delivery, &state): (&mut Delivery, _)| {
                is_due(delivery, state).then(|| Leg { uri: delivery.uri.clone(), state })
            };
            self.deliveries.values_mut().zip(&states).filter_map(leg).collect()
        };
        match wishes.progress {
            Some(ProgressKind::Detailed) => {
                let changed = legs(&|delivery, state| delivery.reported.replace(state) != Some(state));
                if is_over || !changed.is_empty() {
                    reports.extend(Report::batches(changed).into_iter().map(Report::Detailed));
                }
            }
            Some(ProgressKind::Optimized) => {
                let sent = || {
                    states.iter().filter_map(|state| {
                        if let LegState::Sent(octets) = state { Some(*octets) } else { None }
                    })
                };
                let (pending, done) = (
                    sent().count(),
                    states.iter().filter(|&&state| state == LegState::Done(Status::OK)).count(),
                );
                reports.push(Report::Optimized(Summary {
                    lowest: sent().min().unwrap_or(u64::MAX),
                    pending: pending as u64,
                    done: done as u64,
                    failed: (states.len() - pending - done) as u64,
                }));
            }
            None => {}
        }
        let ended = legs(&|delivery, _| {
            delivery.outcome.is_some() && !std::mem::replace(&mut delivery.is_finally_reported, true)
        });
        if wishes.final_report && (is_over || !ended.is_empty()) {
            let batches = Report::batches(ended);
            let (count, message_id) = (batches.len(), &self.origin.message_id);
            let report = |(number, legs)| Report::Final {
                message_id: message_id.clone(),
                last: is_over && number == count,
                legs,
            };
            reports.extend((1..).zip(batches).map(report));
        }
        if let Some(Report::Optimized(summary)) = reports.first_mut() {
            summary.lowest = summary.lowest.min(self.senders_count(self.available));
        }
        reports
    }
}

impl<S: Clone> Distributor<S> {
    pub(super) fn finish_if_delivered(&mut self, id: MessageId) {
        if self.messages.get(&id).is_some_and(Message::is_over) {
            self.report(id);
            self.messages.remove(&id);
        }
    }

    /// Tells the sender what it has asked to know, and is new.
    pub(super) fn report(&mut self, id: MessageId) {
        let Some(message) = self.messages.get_mut(&id) else { return };
        let unread = self.peers.get(&message.sender).map_or(0, |peer| peer.frames.len());
        if !message.is_over() && (unread >= BACKLOG || !std::mem::take(&mut message.has_news)) {
            return;
        }
        let (reports, outcome) = (message.news(), message.is_over().then(|| message.outcome()));
        let (sender, origin) = (message.sender, message.origin.clone());
        let total = origin.size.or(message.total.map(|total| message.senders_count(total)));
        let whole = ByteRange { offset: 0, end: total, total };
        let count = reports.len();
        for (number, report) in (1..).zip(reports) {
            // A success for the whole range would say that everyone has the message (C.9.1.1).
            let is_delivered = number == count && outcome.as_ref().is_some_and(Status::is_ok);
            let range = if is_delivered { whole } else { ByteRange { end: Some(1), ..whole } };
            self.tell(sender, &origin, range, &Status::ok(), Some(&report));
        }
        let is_wanted =
            |status: &Status| if status.is_ok() { origin.wants_success } else { origin.wants_failure };
        if let Some(status) = outcome.filter(|status| count == 0 && is_wanted(status)) {
            self.tell(sender, &origin, whole, &status, None);
        }
    }

    /// Tells a sender that a message which was accepted has failed as a whole.
    pub fn report_failure(&mut self, sender: ParticipantId, origin: &Origin, status: &Status) {
        if origin.wants_failure {
            self.tell(
                sender,
                origin,
                ByteRange { offset: 0, end: origin.size, total: origin.size },
                status,
                None,
            );
        }
    }

    fn tell(
        &mut self,
        to: ParticipantId,
        origin: &Origin,
        range: ByteRange,
        status: &Status,
        report: Option<&Report>,
    ) -> Option<()> {
        self.last_id = self.last_id.wrapping_add(1);
        let (peer, name) = (self.peers.get_mut(&to)?, format!("r{:08x}{:x}", self.random, self.last_id));
        let mut head = peer.head(Kind::Report, name.clone())?;
        let frame = match report.map(Report::encode) {
            None => head.reporting(&origin.message_id, range, status).encode_empty(),
            Some((content_type, body)) => {
                // A PoC Address in the document may hold anything.
                while head.is_ended_by(&body) {
                    head.transaction.push('x');
                }
                let size = Some(body.len() as u64);
                let head = if origin.takes_reports {
                    head.reporting(&origin.message_id, range, status)
                } else {
                    head.kind = Kind::Send;
                    head.with("Message-ID", name)
                        .with("Byte-Range", ByteRange { offset: 0, end: size, total: size })
                };
                head.encode(content_type, &body, Flag::Complete)
            }
        };
        peer.frames.push_back(frame);
        self.woken.insert(to);
        Some(())
    }
}
