//! Tells an origin who called, by which name, and over which scheme, for `forward_client`.

use std::net::IpAddr;

use cellway_http::Incoming;
use http::header::FORWARDED;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::PublicAddress;
use crate::config::Config;

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Adds this hop to a client's request. What it says of earlier hops is kept only if it comes from
/// a trusted proxy.
pub(super) fn describe_client(config: &Config, request: &mut Incoming) {
    let address = request.connection.remote.ip().to_canonical();
    if !config.trusts_proxy(address) {
        let is_claim = |name: &&HeaderName| {
            matches!(name.as_str(), "forwarded" | "x-real-ip")
                || name.as_str().starts_with("x-forwarded-")
        };
        for name in request.headers.keys().filter(is_claim).cloned().collect::<Vec<_>>() {
            request.headers.remove(name);
        }
    }
    let public = PublicAddress::of(request);
    let (scheme, host) = (public.scheme(), public.host());
    let node = match address {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("\"[{address}]\""),
    };
    let headers = &mut request.headers;
    add_to_list(headers, FORWARDED, &format!("for={node};host=\"{host}\";proto={scheme}"));
    add_to_list(headers, FOR, &address.to_string());
    headers.extend(HeaderValue::try_from(host).map(|host| (HOST, host)));
    headers.insert(PROTO, HeaderValue::from_static(scheme));
}

/// Many origins read only the first line of a header, so the list is kept on one.
fn add_to_list(headers: &mut HeaderMap, name: HeaderName, item: &str) {
    let items: Vec<_> =
        headers.get_all(&name).iter().map(HeaderValue::as_bytes).chain([item.as_bytes()]).collect();
    if let Ok(list) = HeaderValue::try_from(items.join(&b", "[..])) {
        headers.insert(name, list);
    }
}
