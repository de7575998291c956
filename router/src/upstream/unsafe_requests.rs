//! Drops the stored responses that an unsafe request may have changed (RFC 9111, section 4.4).

use std::time::Duration;

use cellway_cache::Head;
use cellway_http::Response;
use cellway_mapping::{BaseUrl, Request, Service};
use http::header::{CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, Method, StatusCode, Uri};

use crate::service::ServiceState;
use crate::tree::{Event, Tree, http_cache_scope};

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

/// At the root: has every router drop its responses for the same targets, and waits for that.
pub(super) async fn invalidate_below(
    tree: &Tree,
    service: &ServiceState,
    request: &Request,
    response: Option<(StatusCode, HeaderMap)>,
) {
    let (status, headers) = response.unwrap_or((StatusCode::BAD_GATEWAY, HeaderMap::new()));
    if !matches!(status.as_u16(), 200..400 | 502 | 504) {
        return;
    }
    let named = [LOCATION, CONTENT_LOCATION]
        .map(|name| headers.get(name)?.to_str().ok()?.parse::<Uri>().ok());
    let named = named.iter().flatten().filter_map(Uri::path_and_query);
    for target in named.chain([&request.target]).map(|target| target.as_str()) {
        // Most POSTs are calls to an address that nobody ever GETs.
        if request.method != Method::POST || service.fetched_targets().may_have(target) {
            let scope = http_cache_scope(&service.name, target);
            _ = tree.ask(|receipt| Event::Invalidate(scope, None, receipt)).await;
        }
    }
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
