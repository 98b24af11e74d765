//! A message that only refers to its content, which the EMCS service fetches (7.15).

use talkburst_api::{check, internal};
use talkburst_machines::controlling::distribution::{MessageId, Origin, Progress};
use talkburst_wire::msrp::{Envelope, Status};

use super::connection::Sender;
use super::incoming::stamped;

fn failure(status: tonic::Status) -> Status {
    let code =
        if status.code() == tonic::Code::InvalidArgument { Status::BAD_REQUEST } else { Status::FORBIDDEN };
    Status::new(code, status.message())
}

impl Sender {
    /// Checks a `text/uri-list`. The future fetches its first URL, and sends the content in this participant's name.
    pub(super) fn follow_reference(
        self,
        list: &[u8],
        origin: Origin,
        subject: Option<String>,
    ) -> Result<impl Future<Output = ()> + use<>, Status> {
        let list = String::from_utf8_lossy(list);
        let first = list.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#'));
        let url = check::url(first.unwrap_or_default()).map_err(failure)?.into();
        self.owned.shared.emcs().map_err(failure)?;
        Ok(async move {
            let mut begun = None;
            if let Err(status) = self.fetch(url, &origin, subject, &mut begun).await {
                self.drive(|distributor, session, now| match begun {
                    Some(id) => distributor.abort(session, id, Some(&status), now),
                    None => distributor.report_failure(self.id, &origin, &status),
                });
            }
        })
    }

    async fn fetch(
        &self,
        url: String,
        origin: &Origin,
        subject: Option<String>,
        begun: &mut Option<MessageId>,
    ) -> Result<(), Status> {
        let shared = &self.owned.shared;
        let (emcs, max_size) = (shared.emcs().map_err(failure)?, shared.options.max_message_size);
        let failure = |status| failure(emcs.explain(status));
        let check_size = |size: u64| match size > max_size {
            true => Err(Status::new(Status::STOP, format!("the content is larger than {max_size} octets"))),
            false => Ok(()),
        };
        let mut parts =
            emcs.client().fetch(internal::FetchRequest { url }).await.map_err(failure)?.into_inner();
        let mut part = parts.message().await.map_err(failure)?.unwrap_or_default();
        check_size(part.size.unwrap_or(0))?;
        let (mut envelope, spool) = (
            stamped(Envelope::file(&part.content_type, &part.file_name)),
            shared.spools.open(part.size, &self.room)?,
        );
        envelope.subject = subject;
        let id = *begun.insert(self.drive(|distributor, session, now| {
            distributor.begin(session, (self.id, origin.clone()), envelope, (spool, part.size), now)
        })?);
        let mut size = 0;
        loop {
            let length = part.data.len() as u64;
            size += length;
            check_size(size)?;
            self.drive(|distributor, _, _| distributor.spool(id))?.append(part.data).await?;
            self.drive(|distributor, session, now| {
                distributor.arrived(session, id, length, Progress::InChunk, now)
            });
            let Some(next) = parts.message().await.map_err(failure)? else { break };
            part = next;
        }
        self.drive(|distributor, session, now| distributor.arrived(session, id, 0, Progress::Whole, now));
        Ok(())
    }
}
