//! Sends a request one hop up: to the parent, or from the root to the origin.

use std::time::Duration;

use cellway_mapping::{Reply, Service};
use http::header::{AGE, VIA};
use http::{HeaderValue, response};

use super::{Outbound, Sender};
use crate::mesh::header;
use crate::net::{self, Body, Buffered, Response, SendError, number};
use crate::node::Node;

/// A reply from the next hop, with what that hop said about it.
pub(crate) struct Forwarded {
    pub(crate) response: Response,
    /// How old its data was, if it did not come straight from the origin.
    pub(crate) age: Option<Duration>,
    /// The parent's own service time; zero for an origin.
    pub(crate) upstream_time: Duration,
}

impl Outbound {
    /// The HTTP request for `base`, a URL with no trailing slash.
    pub(crate) fn to(
        &self,
        base: &str,
        unread: Option<Body>,
    ) -> Result<http::Request<Body>, http::Error> {
        let body = unread.unwrap_or_else(|| net::full(self.request.body.clone()));
        let url = format!("{base}{}", self.request.target);
        let mut request =
            http::Request::builder().method(&self.request.method).uri(url).body(body)?;
        *request.headers_mut() = self.request.headers.clone();
        *request.extensions_mut() = self.spelling.clone();
        Ok(request)
    }
}

impl Forwarded {
    /// Reads the body, up to `limit`. The reply comes too if the body is whole.
    pub(crate) async fn buffer(
        response: Response,
        limit: usize,
    ) -> Result<(Response, Option<Reply>), SendError> {
        let (head, body): (response::Parts, _) = response.into_parts();
        let body = net::buffer(body, limit).await?;
        let reply = match &body {
            Buffered::Whole(body) => Some(Reply {
                status: head.status,
                headers: head.headers.clone(),
                body: body.clone(),
            }),
            Buffered::Streaming(_) => None,
        };
        Ok((Response::from_parts(head, body.into_body()), reply))
    }
}

impl Node {
    /// A `repeatable` request is sent once more if its connection breaks, as a pooled one may.
    pub(crate) async fn forward(
        &self,
        service: &Service,
        outbound: &Outbound,
        unread: Option<Body>,
        repeatable: bool,
    ) -> Result<Forwarded, SendError> {
        let repeatable = repeatable && unread.is_none();
        let mut response = match self.send_up(service, outbound, unread).await {
            Err(SendError::Broken(_)) if repeatable => {
                self.send_up(service, outbound, None).await?
            }
            sent => sent?,
        };
        let headers = response.headers_mut();
        let mut age = number(headers, &AGE).map(Duration::from_secs);
        let mut upstream_time = Duration::ZERO;
        if !self.is_root() {
            let Some(micros) = number(headers, &header::SERVICE_TIME) else {
                let status = response.status();
                return Err(SendError::Invalid(format!(
                    "the parent refused the request with status {status}"
                )));
            };
            upstream_time = Duration::from_micros(micros);
            age = number(headers, &header::AGE).map(Duration::from_millis).or(age);
        }
        net::strip_hop_headers(response.headers_mut());
        *response.version_mut() = http::Version::HTTP_11;
        Ok(Forwarded { response, age, upstream_time })
    }

    async fn send_up(
        &self,
        service: &Service,
        outbound: &Outbound,
        unread: Option<Body>,
    ) -> Result<Response, SendError> {
        let parent = self.parent_url();
        let base = parent
            .as_ref()
            .map_or_else(|| format!("http://{}", service.origin), ToString::to_string);
        let readdressed = parent.is_none().then(|| service.readdress(&outbound.request)).flatten();
        let readdressed = readdressed.map(|request| Outbound { request, ..outbound.clone() });
        let mut request = readdressed.as_ref().unwrap_or(outbound).to(&base, unread)?;
        let headers = request.headers_mut();
        // `Via` also reaches origins, so it reveals a loop through a client port too.
        let via = format!("1.1 {} (cellway {})", self.config.name, self.instance);
        headers.append(VIA, HeaderValue::try_from(via).map_err(http::Error::from)?);
        if parent.is_some() {
            headers.extend(self.mesh_headers(match outbound.sender {
                Sender::Client | Sender::Child => header::RELAY,
                Sender::Fill => header::FILL,
                Sender::Check => header::CHECK,
            }));
            if outbound.sender == Sender::Fill
                && let Some(rate) = self.fill_rate(service)
            {
                headers.insert(header::FILL_RATE, rate.into());
                headers.insert(
                    header::INSTANCE,
                    HeaderValue::try_from(&self.instance).map_err(http::Error::from)?,
                );
            }
        }
        // A parent's own timeout, with its clearer message, should come first.
        let patience = service.timeout
            + if parent.is_some() { Duration::from_secs(10) } else { Duration::ZERO };
        self.client.send(request, patience).await
    }
}
