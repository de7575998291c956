//! What `fuzz/` needs of a router: to hand it link messages and requests, with no sockets in between.

use std::sync::Arc;

use cellway_mapping::Service;
use cellway_protocol::{fresh, placement};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::net::{self, Arrival, Arrived, Connection, Port, Response, Serving};
use crate::node::Node;
use crate::{Config, Token, UpdateRequest, mesh};

/// Gives each line to a root and to a middle router, as every kind of mesh message that it reads as.
///
/// Call it in a Tokio runtime that is not being driven, so that no task runs and nothing is called.
pub fn mesh_messages(service: &Arc<Service>, input: &[u8]) -> Option<()> {
    for parents in [Vec::new(), vec!["http://127.0.0.1:1".parse().ok()?]] {
        let config = Config { parents, ..Config::local("fuzz", Token::new("fuzz").ok()?) };
        let keys = config.tls.load().ok()?;
        let node = Node::new(config, None, keys, None).ok()?;
        node.install(vec![service.clone()]);
        let ((child, _to_child), _to_parent) =
            (node.add_link(), (!node.is_root()).then(|| node.open_outbox(0)));
        for line in input.split(|&byte| byte == b'\n') {
            if let Ok(message) = serde_json::from_slice(line) {
                node.hear_below(child, message);
            }
            if let Some(message) = serde_json::from_slice(line).ok().filter(|_| !node.is_root()) {
                node.hear_above(0, message);
            }
            if let Ok(mesh::Call::Perform(mesh::Deed::Invalidate(scope, kind))) =
                serde_json::from_slice(line)
            {
                drop(node.announce(fresh::Change::Invalidate(scope.clone())));
                node.freshen(fresh::Event::Hasten(kind.unwrap_or(fresh::Kind::Refresh), scope));
            }
            if let Ok(UpdateRequest { region: Some(region), .. }) = serde_json::from_slice(line) {
                _ = service.space.parse_region(&region);
            }
            node.freshen(fresh::Event::Tick);
            node.place(placement::Event::Epoch);
        }
    }
    Some(())
}

/// Sends `input` down a connection in pieces of `step` bytes, to a server that echoes each body.
pub async fn http_requests(input: &[u8], step: usize) -> Option<()> {
    let config = Config::local("fuzz", Token::new("fuzz").ok()?);
    let (keys, address) = (config.tls.load().ok()?, config.listen);
    let arrival = Arrival { local: address, remote: address, is_tls: false };
    let echo = |_, mut request: Arrived| async move {
        net::strip_hop_headers(&mut request.headers);
        let mut response = Response::new(request.body);
        *response.headers_mut() = request.headers;
        response
    };
    let serving =
        Serving::new(Node::new(config, None, keys, None).ok()?, Port::Clients, arrival, echo);
    let (near, far) = tokio::io::duplex(step);
    let ((mut replies, mut requests), mut all) = (tokio::io::split(near), Vec::new());
    let sending = async { (requests.write_all(input).await, requests.shutdown().await) };
    _ = tokio::join!(
        net::serve_http1(Connection::new(Box::new(far)), serving),
        sending,
        replies.read_to_end(&mut all)
    );
    Some(())
}
