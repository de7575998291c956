//! The list of services that an entry router offers (RFC 9727), as a link set (RFC 9264).

use http::header::{CONTENT_TYPE, LINK};
use http::{HeaderValue, Method};
use serde_json::json;

use super::admit::Public;
use crate::net::{self, Arrived, Response};
use crate::node::Node;

const PATH: &str = "/.well-known/api-catalog";
const MEDIA_TYPE: &str =
    r#"application/linkset+json; profile="https://www.rfc-editor.org/info/rfc9727""#;

impl Node {
    /// Until the services are known, such a request is refused like any other.
    pub(super) fn is_for_catalogue(&self, request: &Arrived) -> bool {
        self.config.offers_catalogue
            && request.uri.path() == PATH
            && matches!(request.method, Method::GET | Method::HEAD)
            && self.catalog().is_some()
    }

    pub(super) fn catalogue(&self, request: &Arrived) -> Response {
        let public = Public::of(request).to_string();
        let item = |entry: &std::sync::Arc<crate::catalog::Entry>| json!({"href": format!("{public}{}", entry.service.path), "title": entry.service.name});
        let items: Vec<_> = self.all_entries().iter().map(item).collect();
        let links = json!({"linkset": [{"anchor": format!("{public}{PATH}"), "item": items}]});
        let mut response = Response::new(net::full(links.to_string()));
        let own = HeaderValue::from_static(r#"</.well-known/api-catalog>; rel="api-catalog""#);
        response
            .headers_mut()
            .extend([(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE)), (LINK, own)]);
        response
    }
}
