//! What we write, hyper reads as what we meant: our client to its server, and our server to its
//! client.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use cellway_http::{Body, Client, Endpoint, Handler, Incoming, Outgoing, Response};
use cellway_http::{SendError, SingleConnection, TlsFiles, full};
use futures_util::{StreamExt, stream};
use http::header::{CONNECTION, CONTENT_LENGTH, DATE, HOST, TRANSFER_ENCODING};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Method, Version};
use http_body_util::{Empty, Full};
use hyper::client::conn::http1::SendRequest;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::generator::{Generator, has_body};
use crate::message::*;
use crate::seeds;

/// Each seed makes this many exchanges on one connection, so a misplaced end spoils the next.
const EXCHANGES: usize = 3;

/// Our handler, which gives the response that the test has put there.
#[derive(Default)]
struct Prepared(Mutex<Response>);

impl Handler for Prepared {
    async fn handle(&self, _: Incoming) -> Response {
        std::mem::take(&mut self.0.lock())
    }
}

/// The same content as one of the kinds of body: whole, or in pieces with or without a length.
fn any_body(generator: &mut Generator, content: &Bytes) -> Body {
    if generator.one_in(3) {
        return full(content.clone());
    }
    let mut pieces = generator.cut(content);
    // An empty piece must not be written as the last chunk.
    if !pieces.is_empty() {
        pieces.insert(pieces.len() / 2, Bytes::new());
    }
    let is_slow = generator.one_in(2);
    let pieces = stream::iter(pieces).then(move |piece| async move {
        if is_slow {
            settle().await;
        }
        Ok(piece)
    });
    Body::streaming(pieces, generator.pick(&[None, Some(content.len() as u64)]))
}

/// Adds framing headers that are left from an earlier hop, and must not be believed.
fn with_stale_framing(generator: &mut Generator, headers: &HeaderMap) -> HeaderMap {
    let mut headers = headers.clone();
    for (name, value) in [(CONTENT_LENGTH, "7"), (TRANSFER_ENCODING, "chunked")] {
        if generator.one_in(3) {
            headers.insert(name, HeaderValue::from_static(value));
        }
    }
    headers
}

/// Bodies that fail, are shorter than they say, or are longer.
fn faulty_bodies() -> [Body; 3] {
    let abc = || stream::iter([Ok(Bytes::from("abc"))]);
    let failure = stream::iter([Err(std::io::ErrorKind::ConnectionReset.into())]);
    [
        Body::streaming(abc().chain(failure), None),
        Body::streaming(abc(), Some(4)),
        Body::streaming(abc(), Some(2)),
    ]
}

/// Serves a stream with hyper, which reports each whole request and answers "ok".
fn spawn_hyper_server(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    accepted: UnboundedSender<Message>,
) {
    let record = service_fn(move |request: http::Request<_>| {
        let accepted = accepted.clone();
        async move {
            let (head, body) = request.into_parts();
            if let Some(body) = read_hyper_body(body).await {
                _ = accepted.send(Message::request(&head.method, &head.uri, &head.headers, body));
            }
            Ok::<_, Infallible>(http::Response::new(Full::new(Bytes::from("ok"))))
        }
    });
    let builder = hyper::server::conn::http1::Builder::new();
    tokio::spawn(builder.serve_connection(TokioIo::new(stream), record));
}

fn our_client_to_hyper() -> (SingleConnection, UnboundedReceiver<Message>) {
    let (client, server) = connection();
    let (sender, accepted) = unbounded_channel();
    spawn_hyper_server(server, sender);
    (SingleConnection::over(client), accepted)
}

async fn hyper_client_to_ours() -> (SendRequest<Empty<Bytes>>, Arc<Prepared>) {
    let (client, server) = connection();
    let handler = Arc::<Prepared>::default();
    tokio::spawn(serve_with_ours(server, handler.clone()));
    let (client, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(client)).await.unwrap();
    tokio::spawn(connection);
    (client, handler)
}

fn hyper_request(method: &Method, version: Version) -> http::Request<Empty<Bytes>> {
    let request = http::Request::builder().method(method).version(version);
    request.header(HOST, "a").header(CONNECTION, "keep-alive").body(Empty::new()).unwrap()
}

#[tokio::test(start_paused = true)]
async fn hyper_reads_our_requests_as_they_were_meant() {
    let host = Authority::from_static("a:80");
    for seed in seeds().step_by(EXCHANGES) {
        let mut generator = Generator::new(seed);
        let (client, mut accepted) = our_client_to_hyper();
        for _ in 0..EXCHANGES {
            let method = generator.method();
            let target = generator.path();
            let content = generator.body();
            let mut headers = generator.headers();
            let mut given = with_stale_framing(&mut generator, &headers);
            given.insert(HOST, HeaderValue::from_static("stale"));
            let body = any_body(&mut generator, &content);
            let request = Outgoing { body, ..Outgoing::new(&method, target, &given, "") };

            let response = client.send(Endpoint::new(&host, false), request, TIMEOUT).await;
            let response = response.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
            read_our_body(response.into_body()).await.unwrap();
            headers.insert(HOST, HeaderValue::from_static("a"));
            let meant = Message::request(&method, &target.parse().unwrap(), &headers, content);
            assert_eq!(accepted.try_recv(), Ok(meant), "seed {seed}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn hyper_reads_our_replies_as_they_were_meant() {
    for seed in seeds().step_by(EXCHANGES) {
        let mut generator = Generator::new(seed);
        let (mut client, handler) = hyper_client_to_ours().await;
        for _ in 0..EXCHANGES {
            let method = generator.method();
            let version = if generator.one_in(5) { Version::HTTP_10 } else { Version::HTTP_11 };
            let status = generator.status();
            let content = generator.body();
            let headers = generator.headers();
            let mut response = Response::new(any_body(&mut generator, &content));
            *response.status_mut() = status;
            *response.headers_mut() = with_stale_framing(&mut generator, &headers);
            let is_ended_by_close = version == Version::HTTP_10
                && has_body(&method, status)
                && response.body().length().is_none();
            *handler.0.lock() = response;

            client.ready().await.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
            let response = client.send_request(hyper_request(&method, version)).await.unwrap();
            let (mut head, body) = response.into_parts();
            assert!(head.headers.remove(DATE).is_some(), "seed {seed}");
            let closes = head.headers.remove(CONNECTION).is_some_and(|value| value == "close");
            let body = read_hyper_body(body).await.unwrap();
            let content = if has_body(&method, status) { content } else { Bytes::new() };
            let meant = Message::reply(status, &headers, content);
            assert_eq!(Message::reply(head.status, &head.headers, body), meant, "seed {seed}");
            assert_eq!(closes, is_ended_by_close, "seed {seed}");
            if closes {
                break;
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn hyper_never_takes_a_faulty_body_of_ours_for_a_whole_one() {
    let host = Authority::from_static("a");
    let headers = HeaderMap::new();
    for body in faulty_bodies() {
        let (client, mut accepted) = our_client_to_hyper();
        let request = Outgoing { body, ..Outgoing::new(&Method::POST, "/", &headers, "") };
        let sent = client.send(Endpoint::new(&host, false), request, TIMEOUT).await;
        assert!(matches!(sent, Err(SendError::Body(_))));
        assert_eq!(accepted.recv().await, None);
    }
    for body in faulty_bodies() {
        let (mut client, handler) = hyper_client_to_ours().await;
        *handler.0.lock() = Response::new(body);
        let read = match client.send_request(hyper_request(&Method::GET, Version::HTTP_11)).await {
            Ok(response) => read_hyper_body(response.into_body()).await,
            Err(_) => None,
        };
        assert_eq!(read, None);
    }
}

#[tokio::test]
async fn the_pooled_client_sends_no_target_that_hyper_would_read_as_something_else() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let host: Authority = listener.local_addr().unwrap().to_string().parse().unwrap();
    let (sender, mut accepted) = unbounded_channel();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            spawn_hyper_server(stream, sender.clone());
        }
    });
    let client = Client::new(TlsFiles::default().trust(false).unwrap());
    let headers = HeaderMap::new();
    let get = |target| {
        let request = Outgoing::new(&Method::GET, target, &headers, "");
        client.send(Endpoint::new(&host, false), request, TIMEOUT)
    };

    for target in ["/a HTTP/1.1\r\nHost: b\r\n\r\nGET /inner", "/a b", "/a\n", ""] {
        assert!(matches!(get(target).await, Err(SendError::Invalid(_))), "{target:?}");
    }
    assert_eq!(get("/a%20b").await.unwrap().status(), 200);
    assert_eq!(accepted.recv().await.unwrap().line, "GET /a%20b");
}
