//! What a server sends to our client. It must be read the same whole as cut into pieces.
//!
//! The first byte chooses the request's method and the size of the pieces.
#![no_main]

use std::time::Duration;

use cellway_http::{Buffered, Endpoint, Outgoing, SingleConnection, buffer};
use http::uri::Authority;
use http::{HeaderMap, Method, StatusCode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// What the client makes of `reply`, or `None` if it refuses it.
async fn read(
    method: &Method,
    reply: &[u8],
    piece_size: usize,
) -> Option<(StatusCode, HeaderMap, Vec<u8>)> {
    let (client, server) = tokio::io::duplex(piece_size);
    let (mut requests, mut replies) = tokio::io::split(server);
    let reply = reply.to_vec();
    tokio::spawn(async move {
        // A client drops a connection on which anything comes before it has asked.
        _ = requests.read_u8().await;
        let sending = async {
            _ = replies.write_all(&reply).await;
            _ = replies.shutdown().await;
        };
        let discarding = async { _ = tokio::io::copy(&mut requests, &mut tokio::io::sink()).await };
        tokio::join!(sending, discarding);
    });

    let client = SingleConnection::over(client);
    let host = Authority::from_static("origin");
    let headers = HeaderMap::new();
    let request = Outgoing::new(method, "/", &headers, "");
    let response = client.send(Endpoint::new(&host, false), request, Duration::from_secs(60)).await;
    let (head, body) = response.ok()?.into_parts();
    match buffer(body, 1 << 20, None).await.ok()? {
        Buffered::Whole(body) => Some((head.status, head.headers, body.into())),
        Buffered::Streaming(_) | Buffered::Crowded(_) => None,
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, reply)) = bytes.split_first() else { return };
    let method = if choice % 2 == 0 { Method::GET } else { Method::HEAD };
    let piece_size = 1 + usize::from(choice / 2);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime with no I/O can be made").block_on(async {
        let whole = read(&method, reply, reply.len() + 1).await;
        assert_eq!(read(&method, reply, piece_size).await, whole);
    });
});
