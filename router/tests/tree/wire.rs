//! Framing, interim responses, HTTP/2, streaming and compression.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use cellway_router::{Compress, Config};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::relay::before_old_server;
use crate::scripted::*;
use crate::world::*;

const OK: &str = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok";

#[tokio::test]
async fn a_request_whose_end_is_in_doubt_is_refused_and_nothing_after_it_is_read() {
    let (routers, seen) = before_old_server(OK).await;
    let many = "X: 1\r\n".repeat(101);
    for (rest, status) in [
        ("Content-Length: 1\r\nContent-Length: 2\r\n\r\nab", 400),
        ("Host: b\r\n\r\n", 400),
        ("Content-Length: +1\r\n\r\na", 400),
        ("Content-Length : 1\r\n\r\na", 400),
        ("X: 1\r\n Content-Length: 1\r\n\r\na", 400),
        ("Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", 501),
        ("Transfer-Encoding: chunked\r\n\r\n0x1\r\na\r\n0\r\n\r\n", 400),
        ("Transfer-Encoding: chunked\r\n\r\n1\na\r\n0\r\n\r\n", 400),
        ("Transfer-Encoding: chunked\r\n\r\n1\r\nab\r\n0\r\n\r\n", 400),
        ("Transfer-Encoding: chunked\r\n\r\nfffffffffffffffff\r\n", 400),
        (&format!("{many}\r\n"), 431),
    ] {
        let request =
            format!("POST /svc HTTP/1.1\r\nHost: a\r\n{rest}GET /svc HTTP/1.1\r\nHost: a\r\n\r\n");
        let reply = raw(routers[0].listen, request.as_bytes()).await;
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{rest:?}: {reply}");
        assert_eq!((reply.matches("\r\nDate: ").count(), seen.lock().len()), (1, 0), "{rest:?}");
    }

    let both = "POST /svc HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\
        Transfer-Encoding: chunked\r\n\r\n1;x\r\na\r\n0\r\nT: 1\r\n\r\nGET /svc HTTP/1.1\r\n\
        Host: a\r\n\r\n";
    assert_has(raw(routers[0].listen, both.as_bytes()).await, "Connection: close");
    assert_eq!(seen.lock().iter().map(|(_, body)| &body[..]).collect::<Vec<_>>(), [b"a"]);
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order_however_they_are_cut_up() {
    let it = Scripted::new("", |call| format!("<{}>", call.body)).await;
    let requests = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\na\r\nPOST / HTTP/1.1\r\n\
        Host: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nb\r\n0\r\n\r\nPOST / HTTP/1.0\r\n\
        Content-Length: 1\r\n\r\nc";
    for size in [1, 7, 1000] {
        let (mut stream, mut replies) =
            (TcpStream::connect(it.root.listen).await.unwrap(), String::new());
        stream.set_nodelay(true).unwrap();
        for piece in requests.as_bytes().chunks(size) {
            stream.write_all(piece).await.unwrap();
            tokio::task::yield_now().await;
        }
        stream.read_to_string(&mut replies).await.unwrap();
        assert_eq!(replies.split('<').skip(1).map(|rest| &rest[..1]).collect::<String>(), "abc");
    }
}

#[tokio::test]
async fn interim_responses_cross_the_tree_and_are_neither_stored_nor_sent_to_old_clients() {
    let last = OK.replace("OK\r\n", "OK\r\nCache-Control: max-age=600\r\n");
    let (routers, _) =
        before_old_server(&format!("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n{last}")).await;
    let first = raw(routers[0].listen, b"GET /svc HTTP/1.1\r\nHost: a\r\n\r\n").await;
    assert!(
        first.starts_with("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200"),
        "{first}"
    );
    for request in ["GET /svc HTTP/1.1\r\nHost: a\r\n\r\n", "GET /svc/old HTTP/1.0\r\n\r\n"] {
        let reply = raw(routers[0].listen, request.as_bytes()).await;
        assert!(reply.starts_with("HTTP/1.1 200") && !reply.contains("Link"), "{reply}");
    }
}

#[tokio::test]
async fn an_http2_client_has_many_requests_of_any_size_on_one_connection() {
    let it = Scripted::new("", |call| format!("{:?} {}", call.headers["cookie"], call.body)).await;
    let entry = below(it.root.mesh, config("entry")).await;
    let (sender, connection) =
        h2::client::handshake(TcpStream::connect(entry.listen).await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    let exchange = async |size: usize| {
        let request =
            http::Request::post("http://edge/").header("cookie", "a=1").header("cookie", "b=2");
        let (reply, mut body) = sender
            .clone()
            .ready()
            .await
            .unwrap()
            .send_request(request.body(()).unwrap(), false)
            .unwrap();
        body.send_data(Bytes::from("x".repeat(size)), true).unwrap();
        let (mut incoming, mut echoed) = (reply.await.unwrap().into_body(), Vec::new());
        while let Some(piece) = incoming.data().await {
            let piece = piece.unwrap();
            incoming.flow_control().release_capacity(piece.len()).unwrap();
            echoed.extend(piece);
        }
        assert!(echoed == format!("\"a=1; b=2\" {}", "x".repeat(size)).as_bytes(), "{size}");
    };
    join_all((0..40).chain([70_000, 1_900_000]).map(exchange)).await;
}

#[tokio::test]
async fn an_endless_reply_flows_only_as_its_client_reads_and_holds_nobody_else_up() {
    let made = Arc::new(AtomicUsize::new(0));
    let counter = made.clone();
    let it = Scripted::new("", move |call| {
        let counter = counter.clone();
        let pieces = stream::repeat_with(move || {
            counter.fetch_add(1 << 16, Relaxed);
            std::io::Result::Ok(vec![0; 1 << 16])
        });
        axum::body::Body::from_stream(pieces.take(if call.number("endless") == 1 {
            usize::MAX
        } else {
            0
        }))
    })
    .await;
    let entry = below(it.root.mesh, config("entry")).await;
    let mut reply =
        client().get(format!("http://{}/?endless=1", entry.listen)).send().await.unwrap();
    let mut last = 0;
    until("the origin has to pause", async || {
        for _ in 0..20 {
            assert_eq!(get(entry.listen, "/", &[]).await.status, 200);
        }
        std::mem::replace(&mut last, made.load(Relaxed)) == last
    })
    .await;
    assert!(last < 64 << 20, "{last} bytes are in buffers");
    while made.load(Relaxed) == last {
        reply.chunk().await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_slow_link_carries_replies_compressed_and_clients_get_them_as_they_were() {
    let text = "<record>the same again</record>".repeat(10_000);
    let reply = text.clone();
    let it = Scripted::new("", move |_| reply.clone()).await;
    let (slow, (tap, address), passed) =
        (Wire::to(it.root.mesh, 60).await, listen().await, Arc::new(AtomicUsize::new(0)));
    let counter = passed.clone();
    tokio::spawn(async move {
        loop {
            let (mut near, counter) = (tap.accept().await.unwrap().0, counter.clone());
            let far = TcpStream::connect(slow.address).await.unwrap();
            let mut far = tokio_util::io::InspectReader::new(far, move |bytes| {
                _ = counter.fetch_add(bytes.len(), Relaxed)
            });
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut far).await });
        }
    });
    for (compress, header, is_compressed) in [
        (Compress::Auto, "x-other", true),
        (Compress::Never, "x-other", false),
        (Compress::Always, "cookie", false),
    ] {
        let entry = below(address, Config { compress, ..config("entry") }).await;
        get(entry.listen, "/", &[]).await;
        passed.store(0, Relaxed);
        let answer = get(entry.listen, "/", &[(header, "1")]).await;
        assert!(answer.body == text && answer.headers["content-length"] == "310000");
        assert_eq!(passed.load(Relaxed) < text.len() / 5, is_compressed, "{compress:?}");
    }
}

#[tokio::test]
async fn a_client_that_hangs_up_frees_its_call_and_is_not_held_against_the_origin() {
    let (_silent, address) = listen().await;
    let toml = format!("name = 'it'\norigin = 'http://{address}'\npath = '/'\ntimeout = '1h'");
    let root = root(cellway_mapping::Definition::new("it.toml", &toml)).await;
    for request in [
        "GET / HTTP/1.1\r\nHost: a\r\n\r\n",
        "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 900000\r\n\r\nabc",
    ] {
        let mut stream = TcpStream::connect(root.listen).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        until("the call", async || metric(&root, "origin_in_progress").await == 1).await;
        drop(stream);
        until("its end", async || metric(&root, "origin_in_progress").await == 0).await;
    }
    assert_eq!(metric(&root, "origin_failures_total").await, 0);
}

#[tokio::test]
async fn an_upload_goes_on_after_an_early_yes() {
    let (listener, address) = listen().await;
    let received = tokio::spawn(async move {
        let (mut stream, mut body) = (listener.accept().await.unwrap().0, vec![0; 5_000_000]);
        stream.read_u8().await.unwrap();
        stream.write_all(b"HTTP/1.1 202 Accepted\r\nContent-Length: 2\r\n\r\nok").await.unwrap();
        stream.read_exact(&mut body).await.unwrap()
    });
    let toml = format!("name = 'it'\norigin = 'http://{address}'\npath = '/'");
    let root = root(cellway_mapping::Definition::new("it.toml", &toml)).await;
    let request = format!(
        "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 5000000\r\n\r\n{}",
        "x".repeat(5_000_000)
    );
    assert_has(raw(root.listen, request.as_bytes()).await, "202 Accepted");
    assert_eq!(received.await.unwrap(), 5_000_000);
}
