//! Why the router itself refuses or fails a request, and how it says so.

use std::time::Duration;

use cellway_http::{Response, SendError};
use cellway_mapping::SoapVersion;
use http::header::{CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};

use crate::service::OverQuota;

/// The messages are for clients; the cause of an upstream failure goes to the log only.
#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("no service is registered for this path; check the URL, or see `cellway status`")]
    NoService,
    #[error("the router has not yet learnt its services from its parent; try again shortly")]
    NotReady,
    #[error("the path is missing or has a `..` segment; send the resolved path")]
    BadPath,
    #[error("the request could not be read: {0}; send it again")]
    BadBody(String),
    #[error("the Tolerance header cannot be used: {0}")]
    BadTolerance(String),
    #[error("the request's body took too long to arrive; send it again")]
    SlowBody,
    #[error("the client closed its connection before the reply came; send the request again")]
    ClientGone,
    #[error("this client has sent more than the service allows each; try again after Retry-After")]
    ClientLimit(Duration),
    #[error("the service has more requests than it allows; try again after Retry-After")]
    ServiceLimit(Duration),
    #[error("the origin has all the calls that it can take; try again after Retry-After")]
    OriginBusy(Duration),
    #[error("the router has no memory free for a message this large; try again after Retry-After")]
    NoRoom,
    #[error("the routers form a loop; check each --parent and the service's `origin`")]
    Loop,
    #[error(
        "NTLM and Negotiate log in a connection, and the router shares connections; use \
         another scheme, or call the origin directly"
    )]
    ConnectionLogin,
    #[error("the origin or the parent gave no usable reply; the router's log has the cause")]
    Upstream(SendError),
    #[error(
        "the stored response must be validated, and the origin or the parent gave no usable \
         reply; the router's log has the cause"
    )]
    Unvalidated(SendError),
    #[error("no fresh response is stored; send the request without `only-if-cached`")]
    NotCached,
}

impl From<SendError> for Problem {
    fn from(error: SendError) -> Self {
        match error {
            SendError::Busy { retry_after } => Self::OriginBusy(retry_after),
            SendError::Body(why) => Self::BadBody(why),
            error => Self::Upstream(error),
        }
    }
}

impl From<OverQuota> for Problem {
    fn from(over: OverQuota) -> Self {
        match over {
            OverQuota::Client(wait) => Self::ClientLimit(wait),
            OverQuota::Service(wait) => Self::ServiceLimit(wait),
        }
    }
}

impl Problem {
    /// Its name in `Cache-Status` and logs.
    pub(super) fn name(&self) -> &'static str {
        let (_, name) = self.kind();
        name
    }

    /// Its status, and its name in `Cache-Status` and logs.
    fn kind(&self) -> (StatusCode, &'static str) {
        match self {
            Self::NoService => (StatusCode::NOT_FOUND, "no-service"),
            Self::NotReady => (StatusCode::SERVICE_UNAVAILABLE, "not-ready"),
            Self::BadPath | Self::BadBody(_) | Self::BadTolerance(_) => {
                (StatusCode::BAD_REQUEST, "bad-request")
            }
            Self::SlowBody => (StatusCode::REQUEST_TIMEOUT, "slow-client"),
            Self::ClientGone => (StatusCode::REQUEST_TIMEOUT, "client-gone"),
            Self::ClientLimit(_) => (StatusCode::TOO_MANY_REQUESTS, "client-limit"),
            Self::ServiceLimit(_) => (StatusCode::SERVICE_UNAVAILABLE, "service-limit"),
            Self::OriginBusy(_) => (StatusCode::SERVICE_UNAVAILABLE, "origin-busy"),
            Self::NoRoom => (StatusCode::SERVICE_UNAVAILABLE, "no-room"),
            Self::Loop => (StatusCode::LOOP_DETECTED, "loop"),
            Self::ConnectionLogin => (StatusCode::NOT_IMPLEMENTED, "connection-login"),
            Self::Upstream(SendError::Timeout(_)) => {
                (StatusCode::GATEWAY_TIMEOUT, "upstream-timeout")
            }
            Self::Unvalidated(_) => (StatusCode::GATEWAY_TIMEOUT, "upstream-failed"),
            Self::NotCached => (StatusCode::GATEWAY_TIMEOUT, "only-if-cached"),
            Self::Upstream(_) => (StatusCode::BAD_GATEWAY, "upstream-failed"),
        }
    }

    /// When the same request may well succeed.
    pub(super) fn retry_after(&self) -> Option<Duration> {
        match *self {
            Self::ClientLimit(wait) | Self::ServiceLimit(wait) | Self::OriginBusy(wait) => {
                Some(wait)
            }
            Self::NotReady | Self::NoRoom => Some(Duration::ZERO),
            _ => None,
        }
    }

    /// Logs the problem and makes its reply: a fault for a SOAP caller, text for any other.
    pub(super) fn report(
        &self,
        router: &str,
        service: Option<&str>,
        soap: Option<SoapVersion>,
        trace: Option<&str>,
    ) -> Response {
        let (status, _) = self.kind();
        let id = format!("{:012x}", rand::random::<u64>() >> 16);
        match self {
            Self::Upstream(cause) | Self::Unvalidated(cause) => {
                tracing::warn!(
                    router,
                    service,
                    id,
                    trace,
                    cause = cause.to_string(),
                    "upstream failed"
                )
            }
            Self::Loop => tracing::error!(router, service, id, trace, "{self}"),
            _ => tracing::debug!(router, service, id, trace, "{self}"),
        }
        let message = format!("cellway router {router}: {self} (request {id})");
        // A sender's fault tells a SOAP client not to send the same message again.
        let is_senders = status.is_client_error() && self.retry_after().is_none();
        let (content_type, body) = match soap {
            Some(soap) => (soap.content_type(), soap.fault(is_senders, &message)),
            None => ("text/plain; charset=utf-8", message + "\n"),
        };
        let mut response = Response::new(cellway_http::full(body));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        if let Some(wait) = self.retry_after() {
            headers.insert(RETRY_AFTER, (wait.as_secs_f64().ceil() as u64).max(1).into());
        }
        response
    }
}
