//! What `fuzz/` needs of a router: to hand it messages, with no sockets in between.
//!
//! Call the functions that are not `async` in a Tokio runtime that is not being driven, so that no
//! task runs and nothing is called.

use std::sync::Arc;

use cellway_http::{ConnectionInfo, Established, Handler, Incoming, Response, ServerOptions};
use cellway_mapping::Service;
use cellway_protocol::bounds::{self, Side};
use cellway_protocol::directory::Forwarding;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};

use crate::measuring::serve_square;
use crate::messages::call::{Call, RootChange};
use crate::messages::link::Down;
use crate::process::Process;
use crate::tree::{CatalogChange, Event, UplinkNews};
use crate::{Config, Joining, Token, UpdateRequest};

/// The number of the only link of each kind.
const LINK: u64 = 1;

/// Gives each line to a root and to a middle router, as every link message or call that it reads
/// as.
pub fn mesh_messages(service: &Arc<Service>, input: &[u8]) -> Option<()> {
    for parents in [Vec::new(), vec!["http://127.0.0.1:1".parse().ok()?]] {
        let process = start(service, Config { parents, ..config()? })?;
        let router = process.forest().first();
        let control = router.control();
        let (to_child, _from_parent) = mpsc::channel(1024);
        let (to_parent, _from_child) = mpsc::channel(1024);
        control.handle_now(Event::DownlinkOpened(LINK, to_child));
        control.handle_now(Event::Uplink(LINK, UplinkNews::Opened(to_parent)));
        for line in lines(input) {
            if let Ok(message) = serde_json::from_slice(line) {
                control.handle_now(Event::FromBelow(LINK, message));
            }
            if let Ok(message) = serde_json::from_slice::<Down>(line) {
                let services = message.notice().map(|it| router.tree().catalog().compile(&it));
                control.handle_now(Event::Uplink(LINK, UplinkNews::Message(message, services)));
            }
            if let Ok(Call::Perform(RootChange::Invalidate(scope, kind))) =
                serde_json::from_slice(line)
            {
                control.handle_now(Event::Invalidate(scope.clone(), kind, oneshot::channel().0));
                control.handle_now(Event::Refresh(scope, oneshot::channel().0));
            }
            if let Ok(UpdateRequest { region: Some(region), .. }) = serde_json::from_slice(line) {
                _ = service.space.parse_region(&region);
            }
        }
    }
    Some(())
}

/// Gives each line to a root as gossip, and as a question to a square's server.
pub fn gossip_messages(service: &Arc<Service>, input: &[u8]) -> Option<()> {
    let process = start(service, config()?)?;
    for line in lines(input) {
        if let Ok(gossip) = serde_json::from_slice(line) {
            _ = process.membership().hear(gossip);
        }
        if let Ok(lookup) = serde_json::from_slice(line) {
            serve_square(process.membership(), &lookup);
        }
    }
    process.status();
    Some(())
}

/// Gives each line to a root as a request for summaries, or a letter for the range directory.
pub fn directory_messages(service: &Arc<Service>, input: &[u8]) -> Option<()> {
    let joining = Joining { range_directory: Some(Forwarding::Flood), ..Joining::default() };
    let process = start(service, Config { joining, ..config()? })?;
    let neighbours = process.forest().first().neighbours();
    for note in lines(input).filter_map(|line| serde_json::from_slice(line).ok()) {
        neighbours.hear(note);
    }
    neighbours.directories().leave();
    Some(())
}

/// Gives each line to a router as measurement messages: from its parent, a child and a shortcut.
pub fn measurement_messages(service: &Arc<Service>, input: &[u8]) -> Option<()> {
    let process = start(service, config()?)?;
    let measuring = process.measuring();
    measuring.publish(&measuring.own_id("load"), 1.0, None);
    let links = [(1, Side::Parent), (2, Side::Child), (3, Side::Aside)];
    for (link, side) in links {
        measuring.handle(bounds::Event::Linked(link, side));
    }
    for line in lines(input) {
        for (link, _) in links {
            if let Ok(messages) = serde_json::from_slice(line) {
                measuring.handle(bounds::Event::Received(link, messages));
            }
        }
        measuring.handle(bounds::Event::Tick);
    }
    Some(())
}

/// Sends `input` down a connection in pieces of `step` bytes, to a server that echoes each body.
pub async fn http_requests(input: &[u8], step: usize) -> Option<()> {
    struct Echo;
    impl Handler for Echo {
        async fn handle(&self, request: Incoming) -> Response {
            Response::new(request.body)
        }
    }
    let address = config()?.listen;
    let (near, far) = tokio::io::duplex(step);
    let far =
        Established::over(far, ConnectionInfo { local: address, remote: address, is_tls: false });
    let (mut replies, mut requests) = tokio::io::split(near);
    let sending = async {
        requests.write_all(input).await?;
        requests.shutdown().await
    };
    let mut all = Vec::new();
    let serving = far.serve(Arc::new(Echo), ServerOptions::default());
    _ = tokio::join!(serving, sending, replies.read_to_end(&mut all));
    Some(())
}

fn config() -> Option<Config> {
    Some(Config::local("fuzz", Token::new("fuzz").ok()?))
}

fn start(service: &Arc<Service>, config: Config) -> Option<Arc<Process>> {
    let process = Process::start(config).ok()?;
    process.forest().first().control().install(CatalogChange::All(vec![service.clone()]));
    Some(process)
}

fn lines(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    input.split(|&byte| byte == b'\n')
}
