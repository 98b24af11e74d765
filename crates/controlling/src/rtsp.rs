//! RTSP toward clients (7.14.3). It only controls: the media flows on the streams that were negotiated.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use talkburst_machines::controlling::{Key, Playback, Session};
use talkburst_machines::{ParticipantId, Time};
use talkburst_tcp::{Accepted, FIRST_REQUEST_TIME, Reader, RtspReader};
use talkburst_wire::rtsp::{self, Message, Method, Request, Response, StatusCode, headers};
use talkburst_wire::sdp::StreamId;
use tokio::io::AsyncWrite;
use tokio::time::{Instant, timeout};

use crate::owned::Owned;
use crate::registry::Registry;
use crate::retrieval::{Command, Player, going};

const METHODS: &str = "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER";
/// How long a client may leave a response unread.
const WRITE_TIME: Duration = Duration::from_secs(10);

/// The participant whose connection this is.
struct Controller {
    owned: Arc<Owned>,
    id: ParticipantId,
    key: String,
    /// The retrieval that it has sent SETUP for.
    player: Option<Arc<Player>>,
}

pub(crate) async fn serve(registry: &Registry, accepted: Accepted) {
    let tls = accepted.tls;
    let (mut reader, mut writer) = accepted.split();
    let ended = converse(registry, tls, RtspReader::new(&mut reader), &mut writer).await;
    let last: &[u8] = match ended.err().and_then(|error| error.downcast().ok()) {
        Some(rtsp::Error::TooLarge) => b"RTSP/1.0 413 Request Entity Too Large\r\n\r\n",
        Some(rtsp::Error::Malformed) => b"RTSP/1.0 400 Bad Request\r\n\r\n",
        None => b"",
    };
    talkburst_tcp::close(reader, &mut writer, last).await;
}

async fn converse(
    registry: &Registry,
    tls: bool,
    mut reader: RtspReader<&mut Reader>,
    writer: &mut (impl AsyncWrite + Unpin),
) -> io::Result<()> {
    let (mut controller, opened) = (None::<Controller>, Instant::now());
    loop {
        let over = async {
            match &controller {
                Some(controller) => controller.owned.until(|session| controller.is_over(session)).await,
                None => tokio::time::sleep_until(opened + FIRST_REQUEST_TIME).await,
            }
        };
        let request = tokio::select! {
            message = reader.next() => if let Message::Request(request) = message? { request } else { continue },
            () = over => return Ok(()),
        };
        let key = request.request_uri().and_then(|url| rtsp::key(url.as_str()));
        if controller.is_none() {
            controller = key.and_then(|key| Controller::find(registry, key, tls));
        }
        let mut response = rtsp::response(&request, StatusCode::Ok);
        let outcome = match (request.method(), controller.as_mut().filter(|known| key == Some(&known.key))) {
            (Method::Options, _) => {
                response.insert_header(headers::PUBLIC, METHODS);
                Ok(())
            }
            (_, Some(controller)) => controller.handle(&request, &mut response).await,
            (_, None) => Err((StatusCode::NotFound, String::new())),
        };
        if let Err((status, why)) = outcome {
            response = rtsp::response(&request, status);
            if !why.is_empty() {
                response.set_reason_phrase(why.replace(char::is_control, " "));
            }
        }
        timeout(WRITE_TIME, talkburst_tcp::write(writer, &rtsp::encode(response))).await??;
    }
}

impl Controller {
    fn find(registry: &Registry, text: &str, tls: bool) -> Option<Self> {
        let key = Key::parse(text)?;
        let owned = registry.by_id(key.session)?;
        let id = owned.read(|session| {
            let id = session.holder(key)?.id;
            (!session.offered(id, StreamId::CONTROL)?.connection?.tls || tls).then_some(id)
        })?;
        Some(Self { owned, id, key: text.to_owned(), player: None })
    }

    /// The server ends the connection with the stay, and with the control floor.
    fn is_over(&self, session: &Session) -> bool {
        !session.participants().contains_key(&self.id)
            || self.player.as_ref().is_some_and(|player| going(session, player.id).is_none())
    }

    async fn handle(
        &mut self,
        request: &Request,
        response: &mut Response,
    ) -> Result<(), (StatusCode, String)> {
        let refuse = |status, why: &str| (status, why.to_owned());
        let method = request.method();
        if let Method::Describe | Method::Setup = method {
            let player = self.owned.player.lock().await.clone();
            let description =
                player.as_ref().and_then(|player| self.owned.read(|session| self.describe(session, player)));
            let description =
                description.ok_or_else(|| refuse(StatusCode::NotFound, "No stored media is being played"))?;
            if method == Method::Describe {
                let url = request.request_uri().map_or("", |url| url.as_str().trim_end_matches('/'));
                response.insert_header(headers::CONTENT_TYPE, "application/sdp");
                response.insert_header(headers::CONTENT_BASE, format!("{url}/"));
                *response = response.clone().replace_body(description.into_bytes());
                return Ok(());
            }
            self.owned.drive(|session, _| session.add_controller(self.id));
            self.player = player;
            response.insert_header(headers::TRANSPORT, "RTP/AVP;unicast");
        }
        let number = self.player.as_ref().map(|player| format!("{:08x}{:08x}", player.id.0, self.id.0));
        number.into_iter().for_each(|number| response.insert_header(headers::SESSION, number));
        let range = || {
            request
                .header(&headers::RANGE)
                .map_or(Some((None, None)), |range| rtsp::parse_range(range.as_str()))
        };
        let command = match method {
            Method::Setup | Method::GetParameter => return Ok(()),
            Method::Teardown => {
                self.tear_down();
                return Ok(());
            }
            Method::Pause => Command::Pause,
            Method::Play => Command::Play(
                range().ok_or_else(|| refuse(StatusCode::InvalidRange, "Only npt ranges are known"))?.0,
            ),
            _ => return Err(refuse(StatusCode::NotImplemented, "")),
        };
        let player = self
            .player
            .as_ref()
            .ok_or_else(|| refuse(StatusCode::MethodNotValidInThisState, "Send SETUP first"))?;
        // Without the floor it is acknowledged all the same, and Revoke says that it was not obeyed.
        if !self.owned.drive(|session, now| session.admit_command(self.id, now)) {
            return Ok(());
        }
        let is_seek = matches!(command, Command::Play(Some(_)));
        let position = player
            .command(command)
            .await
            .map_err(|why| (if is_seek { StatusCode::InvalidRange } else { StatusCode::BadGateway }, why))?;
        let duration = self.owned.read(|session| session.retrieval()?.duration);
        response.insert_header(headers::RANGE, rtsp::write_range(Some(position), duration));
        Ok(())
    }

    /// The media, in this participant's payload types (C.11.1).
    fn describe(&self, session: &Session, player: &Player) -> Option<String> {
        let retrieval =
            going(session, player.id).filter(|it| !matches!(it.playback, Playback::Negotiating(_)))?;
        let range = rtsp::write_range(retrieval.duration.map(|_| Duration::ZERO), retrieval.duration);
        let origin = format!("- {} 1 IN IP4 0.0.0.0", Time::now().since_epoch().as_secs());
        let mut text = format!(
            "v=0\r\no={origin}\r\ns={}\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\na=control:*\r\na=range:{range}\r\n",
            retrieval.url
        );
        for ((stream, fmtp), spare) in player.parameters.iter().zip(96..) {
            let codec = session.record().streams.get(stream)?.codec.as_ref()?;
            let offered = session.offered(self.id, *stream);
            let number = offered
                .and_then(|offered| Some(offered.format_of(codec).ok()?.payload_type.0))
                .unwrap_or(spare);
            let codec = codec.to_string();
            let (rtpmap, framing) = codec.split_once(';').unwrap_or((&codec, ""));
            text += &format!("m={} 0 RTP/AVP {number}\r\na=rtpmap:{number} {rtpmap}\r\n", stream.kind());
            text.extend(
                [fmtp.as_str(), framing]
                    .iter()
                    .find(|fmtp| !fmtp.is_empty())
                    .map(|fmtp| format!("a=fmtp:{number} {fmtp}\r\n")),
            );
            text += &format!("a=control:{stream}\r\n");
        }
        Some(text)
    }

    fn tear_down(&mut self) {
        if let Some(player) = self.player.take() {
            self.owned.drive(|session, _| {
                going(session, player.id).is_some().then(|| session.remove_controller(self.id))
            });
        }
    }
}

/// A connection that ends counts as TEARDOWN.
impl Drop for Controller {
    fn drop(&mut self) {
        self.tear_down();
    }
}
