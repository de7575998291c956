//! What a client sends on one connection, cut into pieces of any size.
#![no_main]

use std::sync::Arc;

use cellway_http::{ConnectionInfo, Established, Handler, Incoming, Response, ServerOptions};
use tokio::io::AsyncWriteExt;

/// Sends each request's headers and body back, so that the writer gets them too.
struct Echo;

impl Handler for Echo {
    async fn handle(&self, mut request: Incoming) -> Response {
        cellway_http::strip_hop_headers(&mut request.headers);
        let mut response = Response::new(request.body);
        *response.headers_mut() = request.headers;
        response
    }
}

async fn serve(bytes: &[u8], piece_size: usize) {
    let (client, server) = tokio::io::duplex(piece_size);
    let address = ([127, 0, 0, 1], 0).into();
    let info = ConnectionInfo { local: address, remote: address, is_tls: false };
    let serving = Established::over(server, info).serve(Arc::new(Echo), ServerOptions::default());

    let (mut replies, mut requests) = tokio::io::split(client);
    let sending = async {
        _ = requests.write_all(bytes).await;
        _ = requests.shutdown().await;
    };
    let discarding = async { _ = tokio::io::copy(&mut replies, &mut tokio::io::sink()).await };
    tokio::join!(serving, sending, discarding);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let piece_size = 1 + bytes.last().map_or(0, |&last| usize::from(last).pow(2));
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime with no I/O can be made").block_on(serve(bytes, piece_size));
});
