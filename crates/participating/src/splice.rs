//! Relaying MSRP and RTSP (6.3.5, 7.12.4, 7.14.2).
//!
//! A client connects to the address in its answer, and names its session in each request (RFC 6135). So only that
//! address is changed, and the octets pass as they are.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use talkburst_tcp::{Accepted, Acceptor, FIRST_REQUEST_TIME};
use talkburst_wire::sdp::{Description, Media, Protocol, Stream};
use talkburst_wire::{msrp, rtsp};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio_util::sync::CancellationToken;

/// The octets that may wait in each direction of a connection.
const BUFFER: usize = 16 << 10;
/// How long a connection outlasts its route, since a last report may come after the news that the call has ended.
const LINGER: Duration = Duration::from_secs(1);

/// What a client's first request names.
type Name = (Protocol, String);

pub(crate) struct Splices {
    acceptor: Acceptor,
    advertised: Option<SocketAddr>,
    /// Each with the Controlling Function's answer for that stream.
    routes: Mutex<HashMap<Name, (Stream, CancellationToken)>>,
}

/// One stream's way through. Dropping it ends the connection.
pub(crate) struct Route {
    splices: Arc<Splices>,
    name: Name,
    answer: Stream,
}

impl Drop for Route {
    fn drop(&mut self) {
        self.splices.routes.lock().remove(&self.name).into_iter().for_each(|route| route.1.cancel());
    }
}

impl Splices {
    pub(crate) fn new(acceptor: Acceptor, advertised: Option<SocketAddr>) -> Arc<Self> {
        Arc::new(Self { acceptor, advertised, routes: Mutex::default() })
    }

    /// Points an answer's connections at this function, and makes `routes` those that they need. A connection that
    /// could not be told from another's is refused.
    pub(crate) fn relocate(
        self: &Arc<Self>,
        answer: &mut Description,
        routes: &mut Vec<Route>,
        media_ip: IpAddr,
    ) {
        let is_same = |route: &Route, stream: &Stream| {
            (route.answer.address, &route.answer.connection) == (stream.address, &stream.connection)
        };
        routes.retain(|route| {
            answer.0.iter().any(|media| matches!(media, Media::Stream(stream) if is_same(route, stream)))
        });
        let listener = self.acceptor.listener(media_ip);
        let relocate = |(line, mut media): (usize, Media)| {
            if let Media::Stream(stream @ Stream { connection: Some(_), .. }) = &mut media {
                if !routes.iter().any(|route| is_same(route, stream)) {
                    routes.push(self.add(stream)?);
                }
                stream.address = self.advertised.unwrap_or(listener.address);
                stream
                    .connection
                    .iter_mut()
                    .filter(|it| it.tls)
                    .for_each(|it| it.fingerprint = Some(listener.fingerprint.clone()));
            }
            Some((line, media))
        };
        *answer = answer.answer(answer.0.iter().cloned().enumerate().filter_map(relocate).collect());
    }

    fn add(self: &Arc<Self>, answer: &Stream) -> Option<Route> {
        let connection = answer.connection.as_ref().filter(|connection| connection.passive)?;
        let key = if connection.protocol == Protocol::Msrp {
            msrp::session_id(&connection.uri)
        } else {
            rtsp::key(&connection.uri)
        };
        let name = (connection.protocol, key?.to_owned());
        match self.routes.lock().entry(name.clone()) {
            Entry::Vacant(place) => place.insert((answer.clone(), CancellationToken::new())),
            Entry::Occupied(_) => return None,
        };
        Some(Route { splices: self.clone(), name, answer: answer.clone() })
    }

    pub(crate) async fn serve(self: Arc<Self>) {
        let splices = self.clone();
        let handle = move |accepted| {
            let splices = splices.clone();
            async move {
                splices
                    .splice(accepted)
                    .await
                    .unwrap_or_else(|error| tracing::debug!("a relayed connection has ended: {error}"))
            }
        };
        self.acceptor.serve(handle).await;
    }

    async fn splice(&self, mut client: Accepted) -> io::Result<()> {
        let (key, refusal) = tokio::time::timeout(FIRST_REQUEST_TIME, client.key()).await??;
        let route = key.and_then(|key| self.routes.lock().get(&(client.protocol, key)).cloned());
        let route = route.filter(|route| client.tls || route.0.connection.as_ref().is_some_and(|it| !it.tls));
        let (reader, mut writer) = client.split();
        let Some((answer, ended)) = route else {
            talkburst_tcp::close(reader, &mut writer, &refusal).await;
            return Ok(());
        };
        let (from_server, mut to_server) = tokio::io::split(talkburst_tcp::connect(&answer).await?);
        let (mut from_client, mut from_server) =
            (BufReader::with_capacity(BUFFER, reader), BufReader::with_capacity(BUFFER, from_server));
        let up = async {
            tokio::io::copy_buf(&mut from_client, &mut to_server).await?;
            to_server.shutdown().await?;
            // The server's last responses may still be on their way.
            std::future::pending::<io::Result<u64>>().await
        };
        tokio::select! {
            result = up => result.map(drop)?,
            result = tokio::io::copy_buf(&mut from_server, &mut writer) => result.map(drop)?,
            () = async { ended.cancelled().await; tokio::time::sleep(LINGER).await } => {}
        }
        talkburst_tcp::close(from_client, &mut writer, &[]).await;
        Ok(())
    }
}
