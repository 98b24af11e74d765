//! Making the call that a Setup asks for (6.3.3B.2).

use talkburst_api::v1;
use talkburst_machines::ParticipantId;
use talkburst_machines::participating::address::{INVALID_BIT_MAP, Identity, member_codes, reason};
use talkburst_wire::mbcp::{Indications, SessionType, Setup};
use tonic::{Code, Status};

use super::Subscriber;

impl Subscriber {
    pub(super) async fn set_up(&mut self, id: ParticipantId, setup: Setup) {
        match self.try_to_set_up(id, setup).await {
            Ok(()) => {}
            Err(status) if status.code() == Code::OutOfRange => {
                let reason = reason(INVALID_BIT_MAP, status.message());
                self.standing(id).into_iter().for_each(|standing| standing.disconnect(Some(reason.clone())))
            }
            Err(status) => self.refuse(id, &status),
        }
    }

    async fn try_to_set_up(&mut self, id: ParticipantId, setup: Setup) -> Result<(), Status> {
        let uri =
            setup.uri.ok_or_else(|| Status::invalid_argument("the Setup names no user, group or session"))?;
        let Identity { name, session_id, .. } = Identity::parse(&uri);
        let is_pair = setup.session_type == SessionType::ONE_TO_ONE && session_id == 0;
        self.check_limit(&name)?;
        let invite = match &setup.bit_map {
            _ if is_pair => vec![uri],
            Some(bit_map) => self.members(&name, bit_map).await?,
            None => Vec::new(),
        };
        let override_manual = setup.indications.contains(Indications::MANUAL_ANSWER_OVERRIDE);
        let mut request = v1::JoinSessionRequest {
            name,
            session_id,
            invite,
            dispatcher: [Indications::DISPATCH, Indications::DISPATCHER_ROLE]
                .into_iter()
                .all(|bit| setup.indications.contains(bit)),
            details: Some(v1::InvitationDetails { override_manual, ..Default::default() }),
            ..Default::default()
        };

        let (hub, mut created) = (self.exchange.hub.clone(), None);
        if is_pair || (setup.session_type == SessionType::ADHOC && setup.bit_map.is_some() && session_id == 0)
        {
            let kind = if is_pair { v1::SessionType::OneToOne } else { v1::SessionType::Adhoc };
            let settings = Some(v1::SessionSettings { r#type: kind.into(), ..Default::default() });
            request.name = format!("call-{:012x}", rand::random::<u64>() >> 16);
            let create = v1::CreateSessionRequest { name: request.name.clone(), settings };
            let session = hub.controlling.ask_as(self.request(create)).await?.session.unwrap_or_default();
            created = Some(v1::ReleaseSessionRequest { name: session.name, session_id: session.id });
        }
        let (request, moderator) =
            (self.standing_request(id, request)?, setup.indications.contains(Indications::MODERATOR_ROLE));
        let called = self.call(id, request, None, Some(moderator)).await;
        if let Some(release) = created.filter(|_| called.is_err()) {
            drop(hub.controlling.ask(release).await);
        }
        called.map(drop)
    }

    /// The members of a group whose bits are set, less the caller. `OUT_OF_RANGE` if a bit stands for nobody.
    async fn members(&self, group: &str, bit_map: &[u8]) -> Result<Vec<String>, Status> {
        let request = v1::GetGroupRequest { name: group.to_owned() };
        let group = self.exchange.hub.controlling.ask_as(self.request(request)).await?;
        if !group.open && group.members.iter().all(|member| member.user != self.user) {
            return Err(Status::permission_denied(format!(
                "{} is not a member of {:?}",
                self.user, group.name
            )));
        }
        let by_code: std::collections::HashMap<_, _> =
            group.members.iter().filter_map(|member| Some((member.code?, &member.user))).collect();
        let member = |code: u16| {
            let user = by_code.get(&code.into()).map(|&user| user.clone());
            user.ok_or_else(|| {
                Status::out_of_range(format!("no member of {:?} has the code {code}", group.name))
            })
        };
        let mut users = member_codes(bit_map).map(member).collect::<Result<Vec<_>, _>>()?;
        users.retain(|user| *user != self.user);
        if users.is_empty() { Err(Status::out_of_range("the bit map names nobody else")) } else { Ok(users) }
    }
}
