//! Calling the API, with deadlines and retries.

use std::time::Duration;
use talkburst_api::v1::cluster_client::ClusterClient;

use talkburst_api::v1::{
    self, directory_client::DirectoryClient, participating_client::ParticipatingClient,
    recordings_client::RecordingsClient, sessions_client::SessionsClient,
};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Response, Status};

use crate::Error;

/// A little more than the server allows itself, so that its own explanation arrives first.
const CALL_TIME: Duration = Duration::from_secs(12);
/// The pauses before each retry of a call that found a service unavailable.
const RETRY_PAUSES: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(300), Duration::from_millis(600)];
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// A connection to a server's API. Clones share it.
#[derive(Clone, Debug)]
pub struct Client {
    address: String,
    channel: Transport,
    has_tls: bool,
    /// It is known to have TLS, which a caller's channel may lack.
    pub(crate) is_secure: bool,
}

/// What the generated clients call over.
pub type Transport = InterceptedService<Channel, Bearer>;

/// Puts a client's token, if it has one, on each call.
#[derive(Clone, Debug)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        self.0.clone().map(|value| request.metadata_mut().insert("authorization", value));
        Ok(request)
    }
}

impl Client {
    /// A client of the API at `HOST:PORT`, where the server has no credentials. It connects when first used, and
    /// again whenever it must. Of several addresses, with commas between, it uses whichever answers.
    pub fn new(address: &str) -> Result<Self, Error> {
        Ok(Self {
            has_tls: false,
            ..Self::over(connect(endpoint("http", address)?, address), address, None)?
        })
    }

    /// The same over TLS. The server's certificate must name the first `HOST`, and come from the authority in `ca`,
    /// which is PEM.
    pub fn with_tls(address: &str, ca: &str, token: Option<&str>) -> Result<Self, Error> {
        let endpoint = endpoint("https", address)?;
        let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
        let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(ca)).domain_name(host);
        let endpoint = endpoint
            .tls_config(tls)
            .map_err(|_| unusable(address, "the certificate to trust cannot be read"))?;
        Ok(Self { is_secure: true, ..Self::over(connect(endpoint, address), address, token)? })
    }

    /// A client over a channel of the caller's making. `address` appears in errors.
    pub fn over(channel: Channel, address: &str, token: Option<&str>) -> Result<Self, Error> {
        let value =
            token.map(|token| AsciiMetadataValue::try_from(format!("Bearer {}", token.trim()))).transpose();
        let mut value = value.map_err(|_| unusable(address, "the token is not one line of text"))?;
        value.iter_mut().for_each(|value| value.set_sensitive(true));
        Ok(Self {
            address: address.to_owned(),
            channel: InterceptedService::new(channel, Bearer(value)),
            has_tls: true,
            is_secure: token.is_some(),
        })
    }

    /// What its calls go over, with its token, for a client that is not generated.
    pub fn transport(&self) -> Transport {
        self.channel.clone()
    }

    /// The generated client of the `Sessions` service, without retries.
    pub fn sessions(&self) -> SessionsClient<Transport> {
        SessionsClient::new(self.channel.clone()).max_decoding_message_size(talkburst_api::MAX_REPLY_SIZE)
    }

    /// The generated client of the `Directory` service, without retries.
    pub fn directory(&self) -> DirectoryClient<Transport> {
        DirectoryClient::new(self.channel.clone()).max_decoding_message_size(talkburst_api::MAX_REPLY_SIZE)
    }

    /// The generated client of the `Participating` service, without retries.
    pub fn participating(&self) -> ParticipatingClient<Transport> {
        ParticipatingClient::new(self.channel.clone())
    }

    /// The generated client of the `Cluster` service, without retries.
    pub fn cluster(&self) -> ClusterClient<Transport> {
        ClusterClient::new(self.channel.clone())
    }

    /// The generated client of the `Recordings` service, without retries.
    pub fn recordings(&self) -> RecordingsClient<Transport> {
        RecordingsClient::new(self.channel.clone())
    }

    /// Makes a call, and repeats it for about a second while a service is unavailable.
    ///
    /// ```no_run
    /// # async fn example(client: talkburst_client::Client) -> Result<(), talkburst_client::Error> {
    /// let request = talkburst_client::v1::GetSessionRequest { name: "crew".into() };
    /// let session = client.call(request, |api, m| async move { api.sessions().get_session(m).await }).await?;
    /// # Ok(()) }
    /// ```
    pub async fn call<M: Clone, T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        message: M,
        call: impl Fn(Self, M) -> F,
    ) -> Result<T, Error> {
        let mut pauses = RETRY_PAUSES.into_iter();
        loop {
            let late =
                |_| Err(Status::deadline_exceeded(format!("the server at {} does not answer", self.address)));
            let status = match tokio::time::timeout(CALL_TIME, call(self.clone(), message.clone()))
                .await
                .unwrap_or_else(late)
            {
                Ok(response) => return Ok(response.into_inner()),
                Err(status) => status,
            };
            let error = self.explain(status);
            match pauses.next().filter(|_| error.code().is_none_or(|code| code == Code::Unavailable)) {
                Some(pause) => tokio::time::sleep(pause).await,
                None => return Err(error),
            }
        }
    }

    /// Turns the status of a call or a stream into an error that names the cause.
    pub fn explain(&self, status: Status) -> Error {
        // A status with a source was made on this side, by a broken connection.
        match std::iter::successors(std::error::Error::source(&status), |error| error.source()).last() {
            // A server that wants TLS takes the connection, and then drops it.
            Some(cause) if !self.has_tls && status.code() != Code::Unavailable => unusable(
                &self.address,
                &format!("{cause}; if it has credentials, its certificate is needed (--ca)"),
            ),
            Some(cause) => unusable(&self.address, &cause.to_string()),
            None if status.message().contains("grpc-status header missing") => Error::Unreachable {
                address: self.address.clone(),
                cause: "what answers there is not the gRPC API".to_owned(),
            },
            None => Error::Api(Box::new(status)),
        }
    }

    /// Creates a session, or finds it there with the same settings.
    pub async fn create(
        &self,
        name: &str,
        settings: v1::SessionSettings,
    ) -> Result<v1::CreateSessionResponse, Error> {
        let request = v1::CreateSessionRequest { name: name.to_owned(), settings: Some(settings) };
        self.call(request, |api, m| async move { api.sessions().create_session(m).await }).await
    }

    /// A session with its participants, talkers and queues.
    pub async fn show(&self, name: &str) -> Result<v1::Session, Error> {
        let request = v1::GetSessionRequest { name: name.to_owned() };
        self.call(request, |api, m| async move { api.sessions().get_session(m).await }).await
    }

    /// A snapshot of a session, and then its events.
    pub async fn watch(&self, name: &str) -> Result<tonic::Streaming<v1::SessionEvent>, Error> {
        let request = v1::WatchSessionRequest { name: name.to_owned(), ..Default::default() };
        self.call(request, |api, m| async move { api.sessions().watch_session(m).await }).await
    }
}

fn unusable(address: &str, cause: &str) -> Error {
    Error::Unreachable { address: address.to_owned(), cause: cause.to_owned() }
}

fn each(addresses: &str) -> impl Iterator<Item = &str> {
    addresses
        .split(',')
        .map(|address| address.trim().trim_start_matches("http://").trim_start_matches("https://"))
}

fn connect(endpoint: Endpoint, addresses: &str) -> Channel {
    talkburst_api::dial::any_of(endpoint, each(addresses).map(str::to_owned).collect())
}

/// That of the first address, if they are all well formed.
fn endpoint(scheme: &str, addresses: &str) -> Result<Endpoint, Error> {
    let parse = |address| {
        Endpoint::from_shared(format!("{scheme}://{address}"))
            .ok()
            .filter(|endpoint| endpoint.uri().port().is_some())
    };
    let first = each(addresses).map(parse).collect::<Option<Vec<_>>>().and_then(|all| all.into_iter().next());
    let endpoint = first.ok_or_else(|| unusable(addresses, "write the address as HOST:PORT"))?;
    Ok(endpoint.connect_timeout(Duration::from_secs(3)).http2_keep_alive_interval(KEEP_ALIVE))
}
