//! The same request bytes go to our server and to hyper's.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use cellway_http::{Body, Handler, Incoming, Response};
use http_body_util::Empty;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::generator::Generator;
use crate::message::*;
use crate::seeds;

/// This follows the requests under test. It is read intact only if they ended where they should.
const LAST: &str = "GET /last HTTP/1.1\r\nHost: a\r\n\r\n";

/// What the two servers made of the bytes of one connection.
#[derive(Debug)]
struct Outcome {
    ours: Vec<Message>,
    /// Whether our server stopped at a malformed head, and not because it was told to close.
    we_refused: bool,
    hypers: Vec<Message>,
    /// Whether the bytes have the one exception that the generator makes.
    has_list_of_lengths: bool,
}

/// Our handler, which notes each request whose body can be read to its end.
#[derive(Default)]
struct Recorder(Mutex<Vec<Message>>);

impl Handler for Recorder {
    async fn handle(&self, request: Incoming) -> Response {
        let Incoming { method, uri, headers, body, .. } = request;
        if let Some(body) = read_our_body(body).await {
            assert!(states_true_length(&headers, &body), "{headers:?} came with {body:?}");
            self.0.lock().push(Message::request(&method, &uri, &headers, body));
        }
        Response::new(Body::default())
    }
}

/// Sends the pieces, closes the sending half, and returns all that the server wrote.
async fn play_client(mut stream: DuplexStream, pieces: &[Bytes]) -> String {
    write_pieces(&mut stream, pieces).await;
    _ = stream.shutdown().await;
    let mut replies = String::new();
    stream.read_to_string(&mut replies).await.unwrap();
    replies
}

async fn read_with_hyper(pieces: &[Bytes]) -> Vec<Message> {
    let accepted = Mutex::new(Vec::new());
    let record = service_fn(async |request: http::Request<_>| {
        let (head, body) = request.into_parts();
        if let Some(body) = read_hyper_body(body).await {
            accepted.lock().push(Message::request(&head.method, &head.uri, &head.headers, body));
        }
        Ok::<_, Infallible>(http::Response::new(Empty::<Bytes>::new()))
    });
    let (client, server) = connection();
    let mut builder = hyper::server::conn::http1::Builder::new();
    let serving = builder.half_close(true).serve_connection(TokioIo::new(server), record);
    tokio::join!(async { _ = serving.await }, play_client(client, pieces));
    accepted.into_inner()
}

impl Outcome {
    async fn of(pieces: &[Bytes]) -> Self {
        let recorder = Arc::<Recorder>::default();
        let (client, server) = connection();
        let ((), replies) =
            tokio::join!(serve_with_ours(server, recorder.clone()), play_client(client, pieces));
        let ours = std::mem::take(&mut *recorder.0.lock());
        let we_refused = replies.contains("cellway: ");
        let text = String::from_utf8_lossy(&pieces.concat()).to_lowercase();
        let has_list_of_lengths =
            text.lines().any(|line| line.starts_with("content-length:") && line.contains(','));
        Self { ours, we_refused, hypers: read_with_hyper(pieces).await, has_list_of_lengths }
    }

    /// The rule for any bytes at all. Our server may stop sooner than hyper's.
    fn assert_agreement(&self, case: &str) {
        for (ours, hypers) in self.ours.iter().zip(&self.hypers) {
            assert_eq!(ours, hypers, "{case}");
        }
        if let Some(extra) = self.ours.get(self.hypers.len()) {
            assert!(self.has_list_of_lengths, "hyper refuses {extra:?} in {case}");
        }
        if self.hypers.get(self.ours.len()) == Some(&last()) {
            assert!(!self.we_refused, "the last request starts elsewhere for us in {case}");
        }
    }
}

fn last() -> Message {
    let headers = vec![("host".to_owned(), "a".into())];
    Message { line: "GET /last".to_owned(), headers, body: Bytes::new() }
}

#[tokio::test(start_paused = true)]
async fn both_servers_read_well_formed_pipelined_requests_as_they_were_meant() {
    for seed in seeds() {
        let mut generator = Generator::new(seed);
        let samples: Vec<_> = (0..=seed % 3).map(|_| generator.request()).collect();
        let mut bytes: Vec<_> = samples.iter().flat_map(|sample| sample.bytes.clone()).collect();
        bytes.extend(LAST.bytes());
        let mut meant: Vec<_> = samples.iter().map(|sample| sample.meaning.clone()).collect();
        match samples.iter().position(|sample| !sample.keeps_alive) {
            Some(closing) => meant.truncate(closing + 1),
            None => meant.push(last()),
        }

        let pieces = generator.cut(&bytes);
        let outcome = Outcome::of(&pieces).await;
        assert_eq!(outcome.ours, meant, "seed {seed}: {pieces:?}");
        assert_eq!(outcome.hypers, meant, "seed {seed}: {pieces:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn our_server_reads_a_damaged_request_as_hyper_does_or_refuses_it() {
    let mut accepted = 0;
    for seed in seeds() {
        let mut generator = Generator::new(seed);
        let mut bytes = generator.request().bytes;
        generator.damage(&mut bytes);
        bytes.extend(LAST.bytes());

        let pieces = generator.cut(&bytes);
        let outcome = Outcome::of(&pieces).await;
        outcome.assert_agreement(&format!("seed {seed}: {pieces:?}"));
        accepted += u64::from(!outcome.ours.is_empty());
    }
    let percent = 100 * accepted / seeds().end;
    assert!((15..85).contains(&percent), "{percent}% accepted tests only one side of the rule");
}

/// Sends a POST that goes on with `rest`, and then the last request. Our server must accept
/// requests with exactly these `bodies`.
async fn check_post(rest: &str, bodies: &[&str]) {
    for pieces in whole_and_cut(&format!("POST / HTTP/1.1\r\nHost: a\r\n{rest}{LAST}")) {
        let outcome = Outcome::of(&pieces).await;
        let read: Vec<_> = outcome.ours.iter().map(|ours| ours.body.clone()).collect();
        assert_eq!(read, bodies, "{rest:?}");
        outcome.assert_agreement(&format!("{rest:?}"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_header_that_could_smuggle_a_request_is_refused() {
    for headers in [
        "Content-Length: 5\r\nContent-Length: 0",
        "Content-Length: 0\r\nContent-Length: 5",
        "Content-Length: 5, 0",
        "Content-Length: 5,",
        "Content-Length: 0 5",
        "Content-Length: +5",
        "Content-Length: -0",
        "Content-Length: 0x5",
        "Content-Length: 5.0",
        "Content-Length:",
        "Content-Length: 18446744073709551621",
        "Content-Length : 5",
        "Content-Length\t: 5",
        "Content-Length:\r\n 5",
        "Content-Length: x\r\nTransfer-Encoding: chunked",
        "Content-Length: 1\r\nContent-Length: 2\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: xchunked",
        "Transfer-Encoding: identity",
        "Transfer-Encoding: \"chunked\"",
        "Transfer-Encoding: chunked;q=1",
        "Transfer-Encoding: chun\u{212a}ed",
        "Transfer-Encoding: \x0bchunked",
        "Transfer-Encoding: chunked\0",
        "Transfer-Encoding: chunked, identity",
        "Transfer-Encoding: chunked, chunked",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: x",
        "Transfer-Encoding: x\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding:\r\nContent-Length: 5",
        "Transfer-Encoding : chunked",
        "Transfer-Encoding:\r\n chunked",
        "Transfer-Encoding\r\n : chunked",
        " Transfer-Encoding: chunked",
        "X: a\rTransfer-Encoding: chunked",
        "X: a\r\n\rTransfer-Encoding: chunked",
        "Host: b",
    ] {
        check_post(&format!("{headers}\r\n\r\n0\r\n\r\n"), &[]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_chunk_that_could_smuggle_a_request_is_refused() {
    for chunks in [
        "1\na\r\n0\r\n\r\n",
        "1\ra\r\n0\r\n\r\n",
        "1\r\na\n0\r\n\r\n",
        "1\r\naXY0\r\n\r\n",
        "1\r\nab\r\n0\r\n\r\n",
        "1;x\nb\r\na\r\n0\r\n\r\n",
        "1;x\rb\r\na\r\n0\r\n\r\n",
        "1;x=\"\n\"\r\na\r\n0\r\n\r\n",
        "0x1\r\na\r\n0\r\n\r\n",
        "+1\r\na\r\n0\r\n\r\n",
        "-0\r\n\r\n",
        "0_1\r\na\r\n0\r\n\r\n",
        "0 1\r\na\r\n0\r\n\r\n",
        " 1\r\na\r\n0\r\n\r\n",
        "1\x0c\r\na\r\n0\r\n\r\n",
        "\r\n\r\n",
        ";x\r\n\r\n",
        "10000000000000001\r\na\r\n0\r\n\r\n",
        "0\r\n\n",
        "0\r\nT: 1\n\r\n",
        "0\r\nT: 1\r\n folded\r\n\r\n",
        "0\r\nT: \0\r\n\r\n",
        // Here the next request's head stands where the trailers would.
        "0\r\n",
    ] {
        check_post(&format!("Transfer-Encoding: chunked\r\n\r\n{chunks}"), &[]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn with_both_kinds_of_framing_the_chunks_decide_and_nothing_after_them_is_read() {
    let chunks = "1\r\na\r\n0\r\n\r\n";
    for length in [3, chunks.len(), chunks.len() + LAST.len()] {
        let length = format!("Content-Length: {length}\r\n");
        let coding = "Transfer-Encoding: chunked\r\n";
        check_post(&format!("{length}{coding}\r\n{chunks}"), &["a"]).await;
        check_post(&format!("{coding}{length}\r\n{chunks}"), &["a"]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_inside_a_body_stays_there_whatever_the_method_or_version() {
    let length = format!("Content-Length: {}\r\n\r\n{LAST}", LAST.len());
    let chunks =
        format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{LAST}\r\n0\r\n\r\n", LAST.len());
    for (line, rest, count) in [
        ("GET / HTTP/1.1", &length, 1),
        ("HEAD / HTTP/1.1", &length, 1),
        ("GET / HTTP/1.1", &chunks, 1),
        ("POST / HTTP/1.0", &length, 1),
        ("POST / HTTP/1.0", &chunks, 0),
    ] {
        let text = format!("{line}\r\nHost: a\r\nConnection: keep-alive\r\n{rest}");
        for pieces in whole_and_cut(&text) {
            let outcome = Outcome::of(&pieces).await;
            outcome.assert_agreement(&text);
            assert_eq!(outcome.ours.len(), count, "{text:?}");
            assert!(outcome.ours.iter().all(|ours| ours.body == LAST), "{text:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_only_requests_that_we_accept_and_hyper_refuses() {
    let chunked = "Transfer-Encoding: chunked\r\n\r\n";
    let padding = "x".repeat(6000);
    let extended = ["a", "b", "c"].map(|data| format!("1;{padding}\r\n{data}\r\n")).concat();
    let trailers = format!("T: {padding}\r\n").repeat(3);
    for (rest, reason) in [
        (
            "Content-Length: 3, 3\r\n\r\nabc".to_owned(),
            "section 6.3: a list of equal lengths stands for that one length",
        ),
        (
            format!("{chunked}{extended}0\r\n\r\n"),
            "section 7.1.1: the limit on extensions is the server's; ours is for each line",
        ),
        (
            format!("{chunked}3\r\nabc\r\n0\r\n{trailers}\r\n"),
            "section 7.1.2: trailers may be discarded; we keep none, so we limit only each line",
        ),
    ] {
        let text = format!("POST / HTTP/1.1\r\nHost: a\r\n{rest}{LAST}");
        let outcome = Outcome::of(&[text.into()]).await;
        assert_eq!(outcome.hypers, [], "{reason}");
        let bodies: Vec<_> = outcome.ours.iter().map(|ours| &ours.body).collect();
        assert_eq!(bodies, ["abc", ""], "{reason}");
    }
}
