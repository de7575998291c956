//! What is forwarded arrives as it was sent, as seen by an origin that reads raw bytes.

use std::sync::Arc;

use cellway_mapping::Definition;
use cellway_router::Router;
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::world::*;

/// The head and body of each request that the origin saw.
type Seen = Arc<Mutex<Vec<(String, Vec<u8>)>>>;

/// A chain in front of an old server, which needs `Content-Length` and answers everything with
/// `reply`.
pub(crate) async fn before_old_server(reply: &str) -> ([Router; 3], Seen) {
    let ((listener, address), seen) = (listen().await, Seen::default());
    let (record, reply) = (seen.clone(), reply.replace("ORIGIN", &address.to_string()));
    tokio::spawn(async move {
        loop {
            let mut stream = BufReader::new(listener.accept().await.unwrap().0);
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") && stream.read_line(&mut head).await.unwrap() > 0 {}
            let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: "));
            let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
            stream.read_exact(&mut body).await.unwrap();
            record.lock().push((head, body));
            stream.write_all(reply.as_bytes()).await.unwrap();
        }
    });
    let toml = format!(
        "name = 'old'\norigin = 'http://{address}'\npath = '/svc'\n\
         operation = [{{ name = 'Get', when = 'xpath:/get' }}, {{ name = 'Put', \
         when = 'xpath:/put', writes = true }}]"
    );
    (chain(Definition::new("old.toml", &toml)).await, seen)
}

fn posting(headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "POST /svc HTTP/1.1\r\nHost: edge\r\n{headers}Content-Length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

#[tokio::test]
async fn only_hop_by_hop_and_mesh_headers_change() {
    let reply = "HTTP/1.0 418 Short And Stout\r\nX-mIxEd: 1\r\nCellway-Age: 9\r\n\
        Keep-Alive: 5\r\n\r\nno length";
    let (routers, seen) = before_old_server(reply).await;
    let request = "POST /svc/a%2Fb?q=1+2&q HTTP/1.1\r\nHost: edge\r\nSOAPAction: \"x\"\r\n\
        Authorization: Bearer mine\r\n\
        Connection: x-hop\r\nX-Hop: 1\r\nCellway-Channel: fill\r\nCellway-Token: Bearer guess\r\n\
        Expect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n";
    let reply = raw(routers[0].listen, request.as_bytes()).await;

    let (head, body) = seen.lock().pop().unwrap();
    let mut lines: Vec<_> = head
        .trim()
        .lines()
        .filter(|line| !line.starts_with("Via: ") && !line.starts_with("Host: "))
        .collect();
    lines.sort_unstable();
    assert_eq!(
        lines,
        [
            "Authorization: Bearer mine",
            "Content-Length: 3",
            "POST /svc/a%2Fb?q=1+2&q HTTP/1.1",
            "SOAPAction: \"x\""
        ]
    );
    assert_eq!(body, b"abc");
    assert!(
        reply.starts_with("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 418 Short And Stout\r\n"),
        "{reply}"
    );
    assert!(reply.contains("X-mIxEd: 1") && reply.contains("no length"), "{reply}");
    assert!(!reply.contains("Cellway-") && !reply.contains("Keep-Alive"), "{reply}");
}

#[tokio::test]
async fn large_and_binary_bodies_pass_both_ways() {
    let text = "x".repeat(3 << 20);
    let (routers, seen) = before_old_server(&format!(
        "HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n{text}",
        text.len()
    ))
    .await;
    let binary: Vec<u8> = (0..=255).cycle().take(3 << 20).collect();
    assert!(
        raw(routers[0].listen, &posting("", &binary)).await.ends_with(&format!("\r\n\r\n{text}"))
    );
    assert!(seen.lock()[0].1 == binary);
}

#[tokio::test]
async fn a_write_is_never_sent_twice_and_its_failure_is_a_fault_of_the_callers_version() {
    let (routers, seen) = before_old_server("").await;
    for (media, part) in
        [("text/xml", "<faultcode>s:Server"), ("application/soap+xml", "<s:Value>s:Receiver")]
    {
        let reply =
            raw(routers[0].listen, &posting(&format!("Content-Type: {media}\r\n"), b"<put/>"))
                .await;
        assert!(reply.starts_with("HTTP/1.1 502") && reply.contains(part), "{reply}");
        assert_eq!(std::mem::take(&mut *seen.lock()).len(), 1);
    }
    raw(routers[0].listen, &posting("", b"<get/>")).await;
    assert_eq!(seen.lock().len(), 2, "a read is tried once more");
}

#[tokio::test]
async fn a_read_without_records_is_kept_whole_unless_it_is_an_error() {
    for (body, calls) in [("<value>1</value>", 1), ("<html>Down for repairs</html>", 2)] {
        let (routers, seen) = before_old_server(&format!("HTTP/1.0 200 OK\r\n\r\n{body}")).await;
        for _ in 0..2 {
            assert!(raw(routers[0].listen, &posting("", b"<get/>")).await.ends_with(body));
        }
        assert_eq!(seen.lock().len(), calls);
    }
}

#[tokio::test]
async fn what_must_not_reach_the_origin_is_refused() {
    let (routers, seen) = before_old_server("").await;
    for (line, header, status) in [
        ("GET /svc/../secret", "", "400"),
        ("GET /svc/%2E%2e%2fsecret", "", "400"),
        ("GET /elsewhere", "", "404"),
        ("GET /svc", "Authorization: NTLM abc\r\n", "501"),
    ] {
        let reply = raw(
            routers[0].listen,
            format!("{line} HTTP/1.1\r\nHost: edge\r\n{header}\r\n").as_bytes(),
        )
        .await;
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{line}: {reply}");
    }
    assert!(seen.lock().is_empty());
}

#[tokio::test]
async fn each_client_gets_the_wsdl_and_redirects_with_the_address_it_used() {
    let world = World::new().await;
    let [entry, _middle, _root] = world.calm_chain().await;
    for host in ["maps.example", "localhost:81"] {
        let wsdl = get(entry.listen, "/maps?wsdl", &[("host", host)]).await.body;
        assert_eq!(wsdl.matches(&format!("location=\"http://{host}/maps\"")).count(), 2, "{wsdl}");
    }
    let (routers, _) =
        before_old_server("HTTP/1.0 302 Found\r\nLocation: http://ORIGIN/svc/new\r\n\r\n").await;
    for body in ["", "<get/>", "<put/>"] {
        let reply = raw(routers[0].listen, &posting("", body.as_bytes())).await;
        assert!(reply.contains("Location: http://edge/svc/new\r\n"), "{reply}");
    }
}
