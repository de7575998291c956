//! The same reply bytes go to our client and to hyper's.
//!
//! After the reply, each client tries a second request on the same connection. That succeeds only
//! if the client took the reply to end exactly where the bytes did.

use bytes::Bytes;
use cellway_http::{Endpoint, Outgoing, SingleConnection};
use http::uri::Authority;
use http::{HeaderMap, Method};
use http_body_util::Empty;
use hyper::client::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::oneshot;

use crate::generator::{Generator, has_body};
use crate::message::*;
use crate::seeds;

const SECOND_REPLY: &str = "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nsecond";

/// A request, and what the server does about it.
#[derive(Clone, Debug)]
struct Script {
    method: Method,
    reply: Vec<Bytes>,
    /// Whether the server closes the connection after the reply.
    closes: bool,
}

/// What a client made of a script.
#[derive(Debug, PartialEq)]
struct Outcome {
    reply: Option<Message>,
    /// The body of the second reply, if the connection could be used again.
    second: Option<Bytes>,
}

impl Script {
    /// A GET to a server that keeps the connection open, with its reply cut in two ways.
    fn for_get(reply: &str) -> [Self; 2] {
        whole_and_cut(reply).map(|reply| Self { method: Method::GET, reply, closes: false })
    }

    /// Starts the server. The receiver hears when all of the first reply has been delivered.
    fn start(&self) -> (DuplexStream, oneshot::Receiver<()>) {
        let (client, mut server) = connection();
        let (delivered, on_delivered) = oneshot::channel();
        let Self { reply, closes, .. } = self.clone();
        tokio::spawn(async move {
            // Each request is small, and arrives in one piece.
            let mut request = [0; 1024];
            _ = server.read(&mut request).await;
            write_pieces(&mut server, &reply).await;
            _ = delivered.send(());
            if !closes && matches!(server.read(&mut request).await, Ok(1..)) {
                _ = server.write_all(SECOND_REPLY.as_bytes()).await;
            }
        });
        (client, on_delivered)
    }

    /// Makes both requests with `send`.
    async fn run(
        &self,
        delivered: oneshot::Receiver<()>,
        mut send: impl AsyncFnMut(&Method) -> Option<Message>,
    ) -> Outcome {
        let reply = tokio::time::timeout(TIMEOUT, send(&self.method)).await.ok().flatten();
        delivered.await.unwrap();
        let second = tokio::time::timeout(TIMEOUT, send(&Method::GET)).await.ok().flatten();
        Outcome { reply, second: second.map(|second| second.body) }
    }

    async fn with_ours(&self) -> Outcome {
        let (stream, delivered) = self.start();
        let client = SingleConnection::over(stream);
        let host = Authority::from_static("a");
        let no_headers = HeaderMap::new();
        let send = async |method: &Method| {
            let request = Outgoing::new(method, "/", &no_headers, "");
            let response = client.send(Endpoint::new(&host, false), request, TIMEOUT).await.ok()?;
            let (head, body) = response.into_parts();
            let body = read_our_body(body).await?;
            if has_body(method, head.status) {
                assert!(states_true_length(&head.headers, &body), "{self:?}");
            }
            Some(Message::reply(head.status, &head.headers, body))
        };
        self.run(delivered, send).await
    }

    async fn with_hyper(&self, builder: &Builder) -> Outcome {
        let (stream, delivered) = self.start();
        let (mut client, connection) = builder.handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        let send = async |method: &Method| {
            let request = http::Request::builder().method(method).body(Empty::<Bytes>::new());
            client.ready().await.ok()?;
            let (head, body) = client.send_request(request.unwrap()).await.ok()?.into_parts();
            Some(Message::reply(head.status, &head.headers, read_hyper_body(body).await?))
        };
        self.run(delivered, send).await
    }

    /// Checks the rule for any bytes at all, and returns what our client made of them.
    async fn assert_agreement(&self, case: &str) -> Outcome {
        let ours = self.with_ours().await;
        let hypers = self.with_hyper(&lenient_hyper()).await;
        if ours.reply.is_some() {
            assert_eq!(ours.reply, hypers.reply, "{case}: {self:?}");
        }
        if let Some(second) = &ours.second {
            assert_eq!(second, "second", "{case}: {self:?}");
            assert_eq!(ours, hypers, "{case}: {self:?}");
        }
        ours
    }
}

/// hyper, with the allowances for old servers that the last test lists.
fn lenient_hyper() -> Builder {
    let mut builder = Builder::new();
    builder
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .max_headers(256);
    builder
}

#[tokio::test(start_paused = true)]
async fn both_clients_read_a_well_formed_reply_as_it_was_meant() {
    for seed in seeds() {
        let mut generator = Generator::new(seed);
        let method = generator.method();
        let sample = generator.reply(&method);
        let reply = generator.cut(&sample.bytes);
        let script = Script { method, reply, closes: !sample.keeps_alive };

        let second = sample.keeps_alive.then(|| "second".into());
        let meant = Outcome { reply: Some(sample.meaning), second };
        assert_eq!(script.with_ours().await, meant, "seed {seed}: {script:?}");
        assert_eq!(script.with_hyper(&Builder::new()).await, meant, "seed {seed}: {script:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn our_client_reads_a_damaged_reply_as_hyper_does_or_refuses_it() {
    let mut accepted = 0;
    for seed in seeds() {
        let mut generator = Generator::new(seed);
        let method = generator.method();
        let mut bytes = generator.reply(&method).bytes;
        generator.damage(&mut bytes);
        let script = Script { method, reply: generator.cut(&bytes), closes: generator.one_in(3) };

        let ours = script.assert_agreement(&format!("seed {seed}")).await;
        accepted += u64::from(ours.reply.is_some());
    }
    let percent = 100 * accepted / seeds().end;
    assert!((15..85).contains(&percent), "{percent}% accepted tests only one side of the rule");
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_could_pass_for_the_next_one_ends_its_connection() {
    let forged = "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nforged";
    let length = format!("Content-Length: {}", forged.len());
    let chunked = "Transfer-Encoding: chunked";
    for (text, body) in [
        (format!("1.1 200 OK\r\nContent-Length: 1\r\n\r\na{forged}"), Some("a")),
        (format!("1.1 200 OK\r\n{chunked}\r\n\r\n0\r\n\r\n{forged}"), Some("")),
        (format!("1.1 204 No Content\r\n{length}\r\n\r\n{forged}"), Some("")),
        (format!("1.1 304 Not Modified\r\n{length}\r\n\r\n{forged}"), Some("")),
        (format!("1.1 200 OK\r\n{length}\r\n{chunked}\r\n\r\n1\r\na\r\n0\r\n\r\n"), Some("a")),
        (format!("1.1 200 OK\r\n{chunked}\r\n\r\n0\r\nHTTP/1.1 200 OK\r\n\r\n"), None),
        (format!("1.1 200 OK\r\nContent-Length: 0\r\n{length}\r\n\r\n{forged}"), None),
        (format!("1.1 200 OK\r\n{chunked}, gzip\r\n\r\n0\r\n\r\n"), None),
        (format!("1.0 200 OK\r\nConnection: keep-alive\r\n{chunked}\r\n\r\n0\r\n\r\n"), None),
        (format!("1.1 101 Switching Protocols\r\n\r\n{forged}"), None),
    ] {
        for script in Script::for_get(&format!("HTTP/{text}")) {
            let ours = script.assert_agreement("a table's row").await;
            assert_eq!(ours.reply.map(|reply| reply.body), body.map(Bytes::from), "{text:?}");
            assert_eq!(ours.second, None, "{text:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_became_a_tunnel_carries_no_body_and_no_further_request() {
    let reply = vec!["HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n".into()];
    let script = Script { method: Method::CONNECT, reply, closes: false };
    let ours = script.assert_agreement("CONNECT").await;
    assert_eq!(ours.reply.unwrap().body, "");
    assert_eq!(ours.second, None);
}

#[tokio::test(start_paused = true)]
async fn the_only_replies_that_we_accept_and_hyper_refuses() {
    let abc = "Content-Length: 3\r\n\r\nabc";
    let chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
    let padding = "x".repeat(6000);
    let extended = ["a", "b", "c"].map(|data| format!("1;{padding}\r\n{data}\r\n")).concat();
    let trailers = format!("T: {padding}\r\n").repeat(3);
    for (text, reason) in [
        (
            format!("HTTP/1.1 200 OK\r\nX: a\r\n b\r\n{abc}"),
            "section 5.2: a proxy may replace a fold with a space",
        ),
        (
            format!("HTTP/1.1 200 OK\r\nX : a\r\n{abc}"),
            "section 5.1: a proxy must remove the space before a colon from a response",
        ),
        (
            format!("HTTP/1.1  200  OK\r\n{abc}"),
            "section 4: a recipient may split the status line at any whitespace",
        ),
        (
            format!("HTTP/1.1 200 OK\r\n{}{abc}", "Set-Cookie: a=b\r\n".repeat(200)),
            "section 2.1: a message has any number of fields; our limit is 256, and hyper's 100",
        ),
        (
            format!("{chunked}{extended}0\r\n\r\n"),
            "section 7.1.1: unknown extensions are ignored; we limit only each line",
        ),
        (
            format!("{chunked}3\r\nabc\r\n0\r\n{trailers}\r\n"),
            "section 7.1.2: trailers may be discarded; we keep none, so we limit only each line",
        ),
    ] {
        for script in Script::for_get(&text) {
            assert_eq!(script.with_hyper(&Builder::new()).await.reply, None, "{reason}");
            let ours = script.with_ours().await;
            assert_eq!(ours.reply.expect(reason).body, "abc", "{reason}");
            assert_eq!(ours.second.expect(reason), "second", "{reason}");
        }
    }
}
