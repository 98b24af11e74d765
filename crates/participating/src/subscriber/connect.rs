//! Putting a Pre-established Session into a PoC Session, and the Connect that says so (6.3.6.2, 6.3.6.3.9).

use talkburst_api::v1::{self, SessionType as Type};
use talkburst_machines::participating::Layout;
use talkburst_machines::participating::address::{ANONYMOUS, Identity};
use talkburst_machines::{ParticipantId, Time};
use talkburst_wire::mbcp::{Connect, Indications, SessionType};
use talkburst_wire::sdp::{Description, Media, StreamId};
use tonic::Status;

use super::{Subscriber, gone, sessions};

/// The most octets of invited parties, so that a usual Connect is not fragmented.
const MAX_INVITED: usize = 700;

/// What is known of a call, in Connect's terms. `streams` are those that it uses, and `answer` is the Controlling
/// Function's, if that has answered.
pub(super) fn message(
    call: &v1::Invitation,
    layout: &Layout,
    streams: &[StreamId],
    answer: Option<&Description>,
) -> Connect {
    let text = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
    let details = call.details.clone().unwrap_or_default();
    let session_type = match call.r#type() {
        Type::Unspecified => SessionType::NONE,
        Type::OneToOne => SessionType::ONE_TO_ONE,
        Type::Adhoc => SessionType::ADHOC,
        Type::Prearranged | Type::OneManyOne | Type::Dispatch => SessionType::PREARRANGED,
        Type::Chat => SessionType::CHAT,
    };
    let is_group = [SessionType::PREARRANGED, SessionType::CHAT].contains(&session_type);
    let is_dispatch = call.r#type() == Type::Dispatch;

    let agreed = answer.map(Description::streams).unwrap_or_default();
    let floors = answer.iter().flat_map(|answer| &answer.0);
    let floors: Vec<_> = floors
        .filter_map(|media| if let Media::Floor(floor) = media { Some(floor.parameters) } else { None })
        .collect();
    let of_session = call.streams.iter().find(|stream| stream.name == StreamId::SPEECH.to_string());
    let of_answer = || {
        Some(agreed.iter().find(|bound| bound.id == StreamId::SPEECH)?.stream.codecs().next()?.codec.clone())
    };
    let codec = of_session.and_then(|stream| stream.codec.parse().ok()).or_else(of_answer);
    let payload_type = codec.and_then(|codec| layout.payload_type(StreamId::SPEECH, &codec));
    let mut room = MAX_INVITED;
    let fits = |party: &&String| room.checked_sub(party.len() + 2).inspect(|&left| room = left).is_some();
    Connect {
        session_type,
        indications: Indications::default()
            .with(Indications::MANUAL_ANSWER_OVERRIDE, call.override_manual)
            .with(Indications::DISPATCH, is_dispatch)
            .with(Indications::DISPATCHER_ROLE, is_dispatch && call.as_dispatcher)
            .with(Indications::SUBGROUP, is_dispatch && call.subgroup)
            .with(Indications::DISCRETE_MEDIA, details.discrete_media)
            .with(Indications::MODERATED, call.moderated)
            .with(Indications::MODERATOR_ROLE, floors.iter().any(|floor| floor.moderator)),
        inviter: text(&call.inviter).or_else(|| text(ANONYMOUS)),
        inviter_nick_name: text(&call.inviter_nick_name),
        session_identity: Some(
            Identity { name: call.name.clone(), session_id: call.session_id, payload_type }.uri(),
        ),
        group_name: is_group.then(|| call.name.clone()),
        group_identity: is_group.then(|| Identity::group(&call.name).uri()),
        invited: call.invited.iter().take_while(fits).cloned().collect(),
        alert_info: text(&details.alert_info),
        call_info: text(&details.call_info),
        subject: text(&details.subject),
        participants: Some(call.participant_count.min(u16::MAX.into()) as u16).filter(|&count| count > 0),
        restricted: floors.iter().any(|floor| !floor.multimedia).then_some(true),
        media_streams: layout.media_streams(|id| {
            streams.contains(&id) && (answer.is_none() || agreed.iter().any(|bound| bound.id == id))
        }),
    }
}

impl Subscriber {
    /// A call made or accepted through the API, where SIP has REFER and the answer to a re-INVITE.
    pub(super) async fn refer(&mut self, request: v1::JoinSessionRequest) -> Result<v1::Negotiation, Status> {
        let id = self.line_of(request.pre_established_id)?;
        let request = self.standing_request(id, request)?;
        if self.was_joined_by(id, &request) {
            let line = self.line(id)?;
            let streams: Vec<_> = line.stay.iter().flat_map(|stay| stay.ports.keys().copied()).collect();
            let joined = self.enter(id, &streams).await?;
            return self.finish_call(id, joined).await;
        }
        let standing = self.standing(id)?;
        if standing.machine.is_in_use() {
            return Err(Status::failed_precondition("the Pre-established Session is in use"));
        }
        standing.machine.reserve();
        let invitation = self.inbox.find(&request.name, request.session_id).cloned();
        self.call(id, request, invitation, None).await.inspect_err(|status| self.refuse(id, status))
    }

    /// A join, with what the Pre-established Session says of each of its calls.
    pub(super) fn standing_request(
        &mut self,
        id: ParticipantId,
        request: v1::JoinSessionRequest,
    ) -> Result<v1::JoinSessionRequest, Status> {
        let standing = self.standing(id)?;
        let v1::CreatePreEstablishedRequest { user, nick_name, privacy, follow, .. } =
            standing.request.clone();
        Ok(v1::JoinSessionRequest {
            user,
            nick_name,
            privacy,
            follow,
            offer: String::new(),
            pre_established_id: standing.id,
            ..request
        })
    }

    /// The streams of a line that a call uses: an invited client adds none to the session.
    pub(super) fn streams_for(
        &mut self,
        id: ParticipantId,
        invitation: Option<&v1::Invitation>,
    ) -> Result<Vec<StreamId>, Status> {
        let follows = self.standing(id)?.request.follow;
        let layout = &self.line(id)?.layout;
        let matches = |stream: StreamId, offered: &v1::Stream| {
            offered.name == stream.to_string()
                && offered
                    .codec
                    .parse()
                    .ok()
                    .is_none_or(|codec| layout.payload_type(stream, &codec).is_some())
        };
        let mut streams = layout.stream_ids();
        streams.retain(|&stream| {
            (follows && stream != StreamId::SPEECH)
                || invitation.is_none_or(|call| call.streams.iter().any(|offered| matches(stream, offered)))
        });
        Ok(streams)
    }

    /// Joins, and sends Connect: now, or once the call is answered. The machine is reserved. `invitation` is what the
    /// join accepts, if anything.
    pub(super) async fn call(
        &mut self,
        id: ParticipantId,
        request: v1::JoinSessionRequest,
        invitation: Option<v1::Invitation>,
        moderator: Option<bool>,
    ) -> Result<v1::Negotiation, Status> {
        self.check_limit(&request.name)?;
        let streams = self.streams_for(id, invitation.as_ref())?;
        let own = v1::Invitation {
            inviter: self.user.clone(),
            inviter_nick_name: request.nick_name.clone(),
            subgroup: !request.invite.is_empty(),
            ..Default::default()
        };
        self.begin_stay(id, request)?.moderator = moderator;
        let joined = self.enter(id, &streams).await?;
        let session = joined.trunk.as_ref().and_then(|trunk| trunk.session.clone()).unwrap_or_default();
        let call = v1::Invitation {
            name: session.name,
            session_id: session.id,
            r#type: session.settings.unwrap_or_default().r#type,
            streams: session.streams,
            as_dispatcher: session.dispatcher == self.user,
            moderated: !session.moderator.is_empty(),
            participant_count: session.participant_count,
            ..invitation.unwrap_or(own)
        };
        let (waits, standing) =
            (joined.ringing && !joined.unconfirmed && call.inviter == self.user, self.standing(id)?);
        if waits {
            standing.ringing = Some((joined.clone(), call));
            standing.notify_ringing();
        } else {
            self.connect(id, &joined, &call)?;
        }
        self.finish_call(id, joined).await
    }

    /// A call that rings is not linked yet, so the relay keeps its Granted until Connect has gone.
    async fn finish_call(
        &mut self,
        id: ParticipantId,
        joined: v1::Negotiation,
    ) -> Result<v1::Negotiation, Status> {
        if self.standing(id)?.ringing.is_none() {
            return self.link_own(id, joined).await;
        }
        Ok(v1::Negotiation { answer: self.answer_of(id)?, trunk: None, ..joined })
    }

    fn connect(
        &mut self,
        id: ParticipantId,
        joined: &v1::Negotiation,
        call: &v1::Invitation,
    ) -> Result<(), Status> {
        let line = self.line(id)?;
        let streams: Vec<_> = line.stay.as_ref().ok_or_else(gone)?.ports.keys().copied().collect();
        let connect = message(call, &line.layout, &streams, Some(&sessions::answer(joined)?));
        self.standing(id)?.machine.connect(connect, sessions::settings(joined).timers, Time::now());
        Ok(())
    }

    /// Someone has answered a line's call.
    pub(super) async fn answered(&mut self, id: ParticipantId) {
        let Some((joined, mut call)) = self.standing(id).ok().and_then(|standing| standing.ringing.take())
        else {
            return;
        };
        call.participant_count += 1;
        let connected = async {
            self.connect(id, &joined, &call)?;
            self.link_own(id, joined).await
        };
        if let Err(status) = connected.await {
            self.refuse(id, &status);
        }
    }
}
