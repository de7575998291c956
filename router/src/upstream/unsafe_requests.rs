//! Drops the stored responses that an unsafe request may have changed (RFC 9111, section 4.4).

use std::time::Duration;

use cellway_cache::Head;
use cellway_http::Response;
use cellway_mapping::{BaseUrl, Request, Service};

use crate::service::ServiceState;
use crate::tree::Tree;

/// `response` is `None` if the request was sent and no reply came.
pub(super) fn invalidate(
    tree: &Tree,
    service: &ServiceState,
    request: &Request,
    response: Option<&Response>,
) {
    if tree.is_joined() {
        service.note_unsafe_request(tree.now());
    }
    let cache = tree.held().cache();
    let target = request.target.as_str();
    // A gateway's error leaves the outcome as open as no reply does.
    let Some(response) = response.filter(|it| !matches!(it.status().as_u16(), 502 | 504)) else {
        return cache.invalidate(service.cache_rules(), target);
    };
    let head = Head {
        status: response.status(),
        headers: response.headers(),
        held_for: Duration::ZERO,
        may_keep: false,
    };
    cache.changed(service.cache_rules(), target, head, |scheme, host| {
        names_origin(service, scheme, host)
    });
}

/// Whether a URL with this scheme, which may be empty, and host is one of the service's own.
fn names_origin(service: &Service, scheme: &str, host: &str) -> bool {
    let url = format!("{}//{host}", if scheme.is_empty() { "http:" } else { scheme });
    let Ok(named) = url.parse::<BaseUrl>() else { return false };
    let is_it = |origin: &BaseUrl| {
        if scheme.is_empty() {
            return origin.host() == named.host();
        }
        origin.is_tls() == named.is_tls()
            && origin.port() == named.port()
            && origin.name().eq_ignore_ascii_case(named.name())
    };
    service.origins.iter().any(is_it) || service.aliases.iter().any(|alias| alias == named.host())
}
