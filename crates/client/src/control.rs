//! Media Streaming Control (7.14.1): RTSP for the session's stored media.

use std::fmt;
use std::time::Duration;

use talkburst_tcp::{Connection, RtspReader};
use talkburst_wire::rtsp::{self, Message, Method, Response, Url, headers};
use talkburst_wire::sdp::Stream;
use tokio::io::{ReadHalf, WriteHalf};

use crate::{Client, Error, Event, FloorRequest, Participant, StreamId, v1};

/// More than the server gives a content server.
const RESPONSE_TIME: Duration = Duration::from_secs(30);

/// What the holder of the control floor may ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Command {
    /// Start, or go on.
    Play,
    /// Play from this position.
    Seek(Duration),
    /// Halt where it is.
    Pause,
}

pub(crate) struct Controller {
    url: Url,
    reader: RtspReader<ReadHalf<Connection>>,
    writer: WriteHalf<Connection>,
    last_number: u32,
    session: Option<String>,
}

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Controller").finish_non_exhaustive()
    }
}

fn broken(error: impl fmt::Display) -> Error {
    Error::Connection(format!("the connection for streaming control has failed: {error}"))
}

impl Controller {
    /// C.11.1.
    async fn connect(answer: &Stream) -> Result<Self, Error> {
        let url = answer.connection.as_ref().and_then(|connection| connection.uri.parse().ok());
        let url = url.ok_or_else(|| Error::Negotiation("the answer has no a=control URL".to_owned()))?;
        let connection = talkburst_tcp::connect(answer)
            .await
            .map_err(|error| broken(format_args!("{}: {error}", answer.address)))?;
        let (reader, writer) = tokio::io::split(connection);
        let mut controller =
            Self { url, reader: RtspReader::new(reader), writer, last_number: 0, session: None };
        controller.ask(Method::Describe, Some((headers::ACCEPT, "application/sdp".to_owned()))).await?;
        let response =
            controller.ask(Method::Setup, Some((headers::TRANSPORT, "RTP/AVP;unicast".to_owned()))).await?;
        controller.session = response
            .header(&headers::SESSION)
            .and_then(|value| Some(value.as_str().split(';').next()?.to_owned()));
        Ok(controller)
    }

    async fn ask(
        &mut self,
        method: Method,
        extra: Option<(headers::HeaderName, String)>,
    ) -> Result<Response, Error> {
        self.last_number += 1;
        let (mut request, number) =
            (rtsp::request(method, &self.url, self.last_number), self.last_number.to_string());
        for (name, value) in
            self.session.clone().map(|session| (headers::SESSION, session)).into_iter().chain(extra)
        {
            request.insert_header(name, value);
        }
        let exchange = async {
            talkburst_tcp::write(&mut self.writer, &rtsp::encode(request)).await?;
            loop {
                // The response to a cancelled request may come first.
                if let Message::Response(response) = self.reader.next().await?
                    && response.header(&headers::CSEQ).is_some_and(|value| value.as_str() == number)
                {
                    return std::io::Result::Ok(response);
                }
            }
        };
        let response =
            tokio::time::timeout(RESPONSE_TIME, exchange).await.map_err(broken)?.map_err(broken)?;
        match response.status().is_success() {
            true => Ok(response),
            false => Err(Error::Status {
                code: response.status().into(),
                words: response.reason_phrase().to_owned(),
            }),
        }
    }
}

impl Client {
    /// Adds stored media or a camera to a session, on behalf of `user` unless that is empty. It waits for as long as
    /// the server takes to fetch a long file.
    pub async fn retrieve(
        &self,
        session: &str,
        url: &str,
        user: &str,
        play: bool,
    ) -> Result<v1::Retrieval, Error> {
        let request = v1::StartRetrievalRequest {
            name: session.to_owned(),
            url: url.to_owned(),
            play,
            user: user.to_owned(),
        };
        let mut attempts = 0..12;
        loop {
            match self
                .call(request.clone(), |api, m| async move { api.sessions().start_retrieval(m).await })
                .await
            {
                Err(error)
                    if error.code() == Some(tonic::Code::DeadlineExceeded) && attempts.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }
}

impl Participant {
    /// Sets RTSP up for the session's stored media. It must have joined with [`control`](crate::JoinOptions::control).
    pub async fn attach(&mut self) -> Result<(), Error> {
        let missing =
            || Error::Negotiation("this participant has no stream for streaming control".to_owned());
        let answer = self.endpoint.stream(StreamId::CONTROL).cloned().ok_or_else(missing)?;
        self.controller = Some(Controller::connect(&answer).await?);
        Ok(())
    }

    /// Sends TEARDOWN. If nobody else is attached, that ends the retrieval.
    pub async fn detach(&mut self) -> Result<(), Error> {
        match self.controller.take() {
            Some(mut controller) => controller.ask(Method::Teardown, None).await.map(drop),
            None => Ok(()),
        }
    }

    /// Waits for the control floor, gives a command, and gives the floor back unless it held it before. It
    /// [attaches](Self::attach) if need be. Returns the position in the media.
    ///
    /// `tell` gets what [`next_event`](Self::next_event) would have returned meanwhile.
    pub async fn control(
        &mut self,
        command: Command,
        request: &FloorRequest,
        mut tell: impl FnMut(Event),
    ) -> Result<Duration, Error> {
        if self.controller.is_none() {
            self.attach().await?;
        }
        let ended = || Error::Negotiation("no stored media is being played".to_owned());
        let floor = self.floor_for(StreamId::CONTROL).await?.ok_or_else(ended)?;
        let (method, range) = match command {
            Command::Play => (Method::Play, None),
            Command::Seek(position) => {
                (Method::Play, Some((headers::RANGE, rtsp::write_range(Some(position), None))))
            }
            Command::Pause => (Method::Pause, None),
        };
        let is_new = self.acquire(floor, request, &mut tell).await?;
        let mut controller = self.controller.take().ok_or_else(ended)?;
        let response = {
            let mut asking = std::pin::pin!(controller.ask(method, range));
            loop {
                tokio::select! {
                    response = &mut asking => break response,
                    event = self.next_event() => tell(event?),
                }
            }
        };
        self.controller = Some(controller).filter(|_| !matches!(response, Err(Error::Connection(_))));
        if is_new {
            self.give_back(floor, &mut tell).await?;
        }
        // Only a command that was obeyed is answered with a range.
        let position =
            response?.header(&headers::RANGE).and_then(|range| rtsp::parse_range(range.as_str())?.0);
        position.ok_or_else(|| {
            Error::Negotiation("the control floor was lost before the command arrived".to_owned())
        })
    }
}
