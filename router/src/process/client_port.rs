//! Hands each client's request to the tree that serves it.

use std::sync::Arc;

use cellway_http::{Handler, Incoming, Response};
use http::header::{CONTENT_TYPE, LINK};
use http::{HeaderValue, Method};
use serde_json::json;

use super::Process;
use crate::outbound::Sender;
use crate::proxy::PublicAddress;

const CATALOG_PATH: &str = "/.well-known/api-catalog";
const CATALOG_TYPE: &str =
    r#"application/linkset+json; profile="https://www.rfc-editor.org/info/rfc9727""#;
const CATALOG_LINK: &str = r#"</.well-known/api-catalog>; rel="api-catalog""#;

pub(crate) struct ClientPort(Arc<Process>);

impl ClientPort {
    pub(crate) fn new(process: Arc<Process>) -> Self {
        Self(process)
    }

    /// Until the services are known, such a request is refused like any other.
    fn is_for_catalog(&self, request: &Incoming) -> bool {
        self.0.context().config().offers_catalogue
            && request.uri.path() == CATALOG_PATH
            && matches!(request.method, Method::GET | Method::HEAD)
            && self.0.forest().first().tree().snapshot().catalog.is_some()
    }

    /// The list of services (RFC 9727), as a link set (RFC 9264).
    fn catalog(&self, request: &Incoming) -> Response {
        let public = PublicAddress::of(request);
        let services = self.0.forest().services().into_iter();
        let items = services
            .map(|(_, it)| json!({"href": format!("{public}{}", it.path), "title": it.name}));
        let anchor = format!("{public}{CATALOG_PATH}");
        let links = json!({"linkset": [{"anchor": anchor, "item": items.collect::<Vec<_>>()}]});
        let mut response = Response::new(cellway_http::full(links.to_string()));
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(CATALOG_TYPE));
        response.headers_mut().insert(LINK, HeaderValue::from_static(CATALOG_LINK));
        response
    }
}

impl Handler for ClientPort {
    async fn handle(&self, request: Incoming) -> Response {
        if self.is_for_catalog(&request) {
            return self.catalog(&request);
        }
        let forest = self.0.forest();
        let guest = forest.guest_for(&request);
        guest.as_ref().unwrap_or(forest.first()).proxy().serve(request, Sender::Client).await
    }
}
