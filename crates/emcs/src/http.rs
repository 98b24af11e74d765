//! GET over HTTP and HTTPS.

use http_body_util::{BodyExt, Empty};
use hyper::body::{Body, Bytes, Incoming};
use hyper::{Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use talkburst_wire::rtsp::without_secrets;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use url::{Position, Url};

use crate::credentials::Target;
use crate::dial::{Dialer, MAX_REDIRECTS, failure};

/// The most octets in a response's headers.
const MAX_HEAD: usize = 64 << 10;
/// The most characters kept of a media type or a file name.
const MAX_TEXT: usize = 200;

/// A response whose body is yet to be read.
pub(crate) struct Download<'a> {
    dialer: &'a Dialer,
    /// As it was asked for.
    url: Url,
    response: Response<Incoming>,
    _connection: AbortOnDropHandle<hyper::Result<()>>,
}

impl<'a> Download<'a> {
    /// Each redirect is dialled afresh, and so checked against the allow-list.
    pub(crate) async fn start(dialer: &'a Dialer, url: &Url) -> Result<Self, Status> {
        let (mut target, mut redirects, mut is_challenged) = (Target::new(url), 0, false);
        loop {
            let download = Self::request(dialer, url, &mut target).await?;
            let (status, headers) = (download.response.status(), download.response.headers());
            if status == StatusCode::OK {
                return Ok(download);
            } else if status == StatusCode::UNAUTHORIZED && !std::mem::replace(&mut is_challenged, true) {
                target.challenged(
                    headers.get_all(header::WWW_AUTHENTICATE).iter().filter_map(|value| value.to_str().ok()),
                )?;
            } else if !status.is_redirection() {
                return Err(target.refusal(status.as_u16()));
            } else if redirects == MAX_REDIRECTS {
                return Err(failure(url, format_args!("it redirects more than {MAX_REDIRECTS} times")));
            } else {
                target =
                    target.redirected(headers.get(header::LOCATION).and_then(|value| value.to_str().ok()))?;
                (redirects, is_challenged) = (redirects + 1, false);
            }
        }
    }

    async fn request(dialer: &'a Dialer, url: &Url, target: &mut Target) -> Result<Self, Status> {
        let connection = TokioIo::new(dialer.dial(target).await?.connection);
        let path = target.url[Position::BeforePath..].to_owned();
        let mut request = Request::get(&path)
            .header(header::HOST, &target.url[Position::BeforeHost..Position::AfterPort])
            .header(header::USER_AGENT, concat!("Talkburst/", env!("CARGO_PKG_VERSION")));
        if let Some(authorization) = target.authorization("GET", &path) {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let request = request.body(Empty::<Bytes>::new()).map_err(|error| failure(url, error))?;
        let exchange = async {
            let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
                .max_buf_size(MAX_HEAD)
                .handshake(connection)
                .await?;
            let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
            hyper::Result::Ok(Self {
                dialer,
                url: url.clone(),
                response: sender.send_request(request).await?,
                _connection,
            })
        };
        dialer.within(url, exchange).await
    }

    pub(crate) fn size(&self) -> Option<u64> {
        self.response.body().size_hint().exact()
    }

    pub(crate) fn content_type(&self) -> String {
        let given = self.response.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        given.unwrap_or("application/octet-stream").chars().take(MAX_TEXT).collect()
    }

    pub(crate) fn file_name(&self) -> String {
        let shown = without_secrets(&self.url);
        let last = shown.split('/').skip(3).last().filter(|last| !last.is_empty()).unwrap_or("download");
        percent_decode_str(last).decode_utf8_lossy().chars().take(MAX_TEXT).collect()
    }

    /// The next octets, until the body is whole.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        let next = async {
            self.response.body_mut().frame().await.transpose().map_err(|_| "the server has broken off")
        };
        Ok(self.dialer.within(&self.url, next).await?.map(|frame| frame.into_data().unwrap_or_default()))
    }
}
