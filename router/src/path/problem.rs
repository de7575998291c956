//! Why the router itself refuses or fails a request, and how it says so.

use cellway_mapping::SoapVersion;
use http::header::{CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};

use crate::net::{self, Response, SendError};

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
    #[error("the routers form a loop; check each --parent and the service's `origin`")]
    Loop,
    #[error(
        "NTLM and Negotiate log in a connection, and the router shares connections; use another scheme, or call the origin directly"
    )]
    ConnectionLogin,
    #[error("the next hop gave no usable reply; the router's log has the cause")]
    Upstream(#[from] SendError),
}

impl Problem {
    /// Its status, and its name in `Cache-Status` and logs.
    pub(super) fn kind(&self) -> (StatusCode, &'static str) {
        match self {
            Self::NoService => (StatusCode::NOT_FOUND, "no-service"),
            Self::NotReady => (StatusCode::SERVICE_UNAVAILABLE, "not-ready"),
            Self::BadPath | Self::BadBody(_) => (StatusCode::BAD_REQUEST, "bad-request"),
            Self::Loop => (StatusCode::LOOP_DETECTED, "loop"),
            Self::ConnectionLogin => (StatusCode::NOT_IMPLEMENTED, "connection-login"),
            Self::Upstream(SendError::Timeout(_)) => {
                (StatusCode::GATEWAY_TIMEOUT, "upstream-timeout")
            }
            Self::Upstream(_) => (StatusCode::BAD_GATEWAY, "upstream-failed"),
        }
    }

    /// Logs the problem and makes its reply: a fault for a SOAP caller, text for any other.
    pub(super) fn report(
        &self,
        router: &str,
        service: Option<&str>,
        soap: Option<SoapVersion>,
    ) -> Response {
        let (status, _) = self.kind();
        let id = format!("{:012x}", rand::random::<u64>() >> 16);
        match self {
            Self::Upstream(cause) => {
                tracing::warn!(router, service, id, cause = cause.to_string(), "upstream failed")
            }
            Self::Loop => tracing::error!(router, service, id, "{self}"),
            _ => tracing::debug!(router, service, id, "{self}"),
        }
        let message = format!("cellway router {router}: {self} (request {id})");
        let (content_type, body) = match soap {
            Some(soap) => (soap.content_type(), soap.fault(status.is_client_error(), &message)),
            None => ("text/plain; charset=utf-8", message + "\n"),
        };
        let mut response = Response::new(net::full(body));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        if matches!(self, Self::NotReady) {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}
