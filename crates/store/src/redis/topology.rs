//! The way to Redis: one server, a primary that Sentinels name, or a Cluster.

use std::time::Duration;

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ErrorKind, Pipeline, RedisError, RedisFuture, RedisResult,
    TlsCertificates, Value,
};

const TIMEOUT: Duration = Duration::from_secs(2);
/// A Sentinel that is away must leave time to ask the next.
const SENTINEL_TIMEOUT: Duration = Duration::from_millis(500);
/// Enough to follow a slot that has moved.
const CLUSTER_RETRIES: u32 = 3;
const FORMS: &str =
    "redis://HOST:PORT, redis+sentinel://HOST:PORT,HOST:PORT/NAME or redis+cluster://HOST:PORT,HOST:PORT";

pub(super) struct Topology {
    /// Hosts and ports only: the URL may hold a password.
    pub(super) address: String,
    kind: Kind,
    certificates: Option<TlsCertificates>,
}

enum Kind {
    Single(Client),
    Sentinel {
        sentinels: Vec<Client>,
        name: String,
        /// What comes before and after the primary's address in its URL.
        around: (String, String),
    },
    Cluster(Box<ClusterClient>),
}

#[derive(Clone)]
pub(super) enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

fn client(url: &str, certificates: Option<&TlsCertificates>) -> RedisResult<Client> {
    certificates
        .map_or_else(|| Client::open(url), |certificates| Client::build_with_tls(url, certificates.clone()))
}

async fn connect(client: &Client, timeout: Duration) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(timeout))
        .set_response_timeout(Some(timeout));
    client.get_multiplexed_async_connection_with_config(&config).await
}

impl Topology {
    /// `ca` is PEM. Without it, TLS trusts the system's certificates.
    pub(super) fn new(url: &str, ca: Option<&str>) -> Result<Self, String> {
        let malformed = || format!("the Redis URL is not like {FORMS}");
        // After `unix:/`, the rest would be a path, and a password in it would be logged.
        let (scheme, rest) =
            url.split_once("://").filter(|parts| !parts.0.contains(':')).ok_or_else(malformed)?;
        let (scheme, form) = scheme.split_once('+').filter(|parts| parts.1 != "unix").unwrap_or((scheme, ""));
        if ca.is_some() && scheme != "rediss" {
            return Err("--redis-ca needs a URL that starts with rediss".to_owned());
        }
        let certificates = ca.map(|ca| TlsCertificates { client_tls: None, root_cert: Some(ca.into()) });
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (credentials, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let start = format!("{scheme}://{credentials}");
        let kind = match form {
            "" => client(url, certificates.as_ref()).map(Kind::Single),
            "sentinel" => {
                let (path, own) = path
                    .split_once("?sentinel-password=")
                    .map_or((path, String::new()), |(path, password)| (path, format!(":{password}@")));
                let (name, database) = path.split_once('/').unwrap_or((path, ""));
                if name.is_empty() || path.contains('?') {
                    return Err(malformed());
                }
                let sentinels = hosts
                    .split(',')
                    .map(|host| client(&format!("{scheme}://{own}{host}"), certificates.as_ref()));
                let around = (start, format!("/{database}"));
                sentinels.collect::<Result<_, _>>().map(|sentinels| Kind::Sentinel {
                    sentinels,
                    name: name.to_owned(),
                    around,
                })
            }
            "cluster" if path.is_empty() => {
                let builder = ClusterClient::builder(hosts.split(',').map(|host| format!("{start}{host}")));
                let builder = certificates
                    .iter()
                    .cloned()
                    .fold(builder, |builder, certificates| builder.certs(certificates));
                let builder =
                    builder.connection_timeout(TIMEOUT).response_timeout(TIMEOUT).retries(CLUSTER_RETRIES);
                builder
                    .min_retry_wait(10)
                    .max_retry_wait(100)
                    .build()
                    .map(|client| Kind::Cluster(client.into()))
            }
            _ => return Err(malformed()),
        };
        let kind = kind.map_err(|error| format!("{} ({error})", malformed()))?;
        let address = if let Kind::Single(client) = &kind {
            client.get_connection_info().addr().to_string()
        } else {
            hosts.to_owned()
        };
        Ok(Self { address, kind, certificates })
    }

    pub(super) async fn connect(&self) -> RedisResult<Connection> {
        match &self.kind {
            Kind::Single(client) => connect(client, TIMEOUT).await.map(Connection::Single),
            Kind::Cluster(client) => client.get_async_connection().await.map(Connection::Cluster),
            Kind::Sentinel { sentinels, name, around } => {
                let mut outcome = Err((ErrorKind::InvalidClientConfig, "no Sentinel is named").into());
                for sentinel in sentinels {
                    if outcome.is_err() {
                        outcome = self.primary(sentinel, name, around).await;
                    }
                }
                outcome.map(Connection::Single)
            }
        }
    }

    /// A Sentinel may be behind, so the server must agree that it is the primary.
    async fn primary(
        &self,
        sentinel: &Client,
        name: &str,
        (start, end): &(String, String),
    ) -> RedisResult<MultiplexedConnection> {
        let failure = |what| RedisError::from((ErrorKind::Client, what, name.to_owned()));
        let question = redis::cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name).take();
        let named: Option<(String, u16)> =
            question.query_async(&mut connect(sentinel, SENTINEL_TIMEOUT).await?).await?;
        let (host, port) = named.ok_or_else(|| failure("the Sentinels know no primary of this name"))?;
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        let mut connection =
            connect(&client(&format!("{start}{host}:{port}{end}"), self.certificates.as_ref())?, TIMEOUT)
                .await?;
        let role: Vec<Value> = redis::cmd("ROLE").query_async(&mut connection).await?;
        let is_primary = matches!(role.first(), Some(Value::BulkString(role)) if role == b"master");
        if is_primary { Ok(connection) } else { Err(failure("a failover is under way")) }
    }
}

impl ConnectionLike for Connection {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        match self {
            Self::Single(connection) => connection.req_packed_command(command),
            Self::Cluster(connection) => connection.req_packed_command(command),
        }
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        match self {
            Self::Single(connection) => connection.req_packed_commands(commands, offset, count),
            Self::Cluster(connection) => connection.req_packed_commands(commands, offset, count),
        }
    }

    fn get_db(&self) -> i64 {
        if let Self::Single(connection) = self { connection.get_db() } else { 0 }
    }
}
