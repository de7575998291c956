//! What a router does as the front of a site: hosts, prefixes, upgrades, trailers and limits.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use cellway_mapping::Definition;
use cellway_router::{Config, Router};
use http::{HeaderMap, Method, Uri};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::scripted::assert_has;
use crate::world::*;

fn service(name: &str, origin: SocketAddr, keys: &str) -> Definition {
    let path = if keys.contains("\npath") { "" } else { "path = '/'" };
    Definition::new(
        "it.toml",
        &format!("name = '{name}'\norigin = 'http://{origin}'\n{path}\n{keys}"),
    )
}

/// An origin that answers with its name, the target, and the headers that it was sent.
async fn mirror(name: &'static str) -> SocketAddr {
    let handle =
        move |uri: Uri, headers: HeaderMap| async move { format!("{name} {uri} {headers:?}") };
    serve(axum::Router::new().fallback(handle)).await
}

async fn read_until(stream: &mut TcpStream, end: &str) -> String {
    let mut read = Vec::new();
    while !read.ends_with(end.as_bytes()) {
        read.push(stream.read_u8().await.unwrap());
    }
    String::from_utf8(read).unwrap()
}

#[tokio::test]
async fn services_on_one_path_are_told_apart_by_host_at_every_router() {
    let [entry, _middle, root] = chain(service("rest", mirror("rest").await, "")).await;
    for (name, hosts) in [("north", "['North.test']"), ("zones", "['*.zones.test']")] {
        let definition = service(name, mirror(name).await, &format!("hosts = {hosts}"));
        assert_eq!(admin(&root, "POST", "services", definition.toml).await.status, 200);
    }
    for (host, name) in
        [("north.test:81", "north"), ("A.zones.test", "zones"), ("zones.test", "rest")]
    {
        let body = get(entry.listen, "/x", &[("host", host)]).await.body;
        assert!(body.starts_with(name), "{host}: {body}");
    }
    let clash = service("clash", root.listen, "hosts = ['north.test']");
    assert_has(
        admin(&root, "POST", "services", clash.toml).await.body,
        "belongs to the service `north`",
    );
}

#[tokio::test]
async fn the_origin_learns_who_called_and_only_a_trusted_proxy_is_believed() {
    let root = root(service("it", mirror("it").await, "forward_client = true")).await;
    let trusted_proxies = vec!["127.0.0.0/8".parse().unwrap()];
    let trusting = below(root.mesh, Config { trusted_proxies, ..config("edge") }).await;
    let claims =
        [("host", "a.test"), ("x-forwarded-for", "192.0.2.9"), ("x-forwarded-proto", "https")];

    let body = get(root.listen, "/", &claims).await.body;
    assert_has(body.clone(), r#""forwarded": "for=127.0.0.1;host=\"a.test\";proto=http""#);
    assert!(!body.contains("192.0.2.9") && !body.contains("https"), "{body}");

    let body = get(trusting.listen, "/", &claims).await.body;
    assert_has(body.clone(), r#""x-forwarded-for": "192.0.2.9, 127.0.0.1""#);
    assert_has(body, r#""x-forwarded-proto": "https""#);
}

#[tokio::test]
async fn an_origin_under_another_prefix_is_called_there_and_its_links_lead_back() {
    let handle = |uri: Uri, headers: HeaderMap| async move {
        let host = headers["host"].to_str().unwrap();
        let body = format!("{uri} http://{host}/geo/server/next?a http://{host}/geo/servers");
        ([("location", "/geo/server/new")], body)
    };
    let origin = serve(axum::Router::new().fallback(handle)).await;
    let keys = "rewrite_addresses = true\npath = '/maps'\norigin_path = '/geo/server'";
    let [entry, _middle, _root] = chain(service("it", origin, keys)).await;
    let answer = get(entry.listen, "/maps/wfs?x=1", &[]).await;
    let public = entry.listen;
    assert_eq!(
        answer.body,
        format!("/geo/server/wfs?x=1 http://{public}/maps/next?a http://{origin}/geo/servers")
    );
    assert_eq!(answer.headers["location"], "/maps/new");
}

#[tokio::test]
async fn a_websocket_passes_through_a_tree_in_both_directions() {
    let (listener, origin) = listen().await;
    let [entry, _middle, _root] = chain(service("it", origin, "")).await;
    let mut client = TcpStream::connect(entry.listen).await.unwrap();
    let head = "GET /live HTTP/1.1\r\nHost: a\r\nConnection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n\r\n";
    client.write_all(head.as_bytes()).await.unwrap();

    let (mut server, _) = listener.accept().await.unwrap();
    let asked = read_until(&mut server, "\r\n\r\n").await;
    assert!(asked.contains("Upgrade: websocket") && !asked.contains("Cellway-"), "{asked}");
    let reply = "HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: k\r\n\r\nhello.";
    server.write_all(reply.as_bytes()).await.unwrap();
    assert_has(read_until(&mut client, "hello.").await, "Sec-WebSocket-Accept: k");

    client.write_all(b"goodbye.").await.unwrap();
    client.shutdown().await.unwrap();
    let mut rest = String::new();
    server.read_to_string(&mut rest).await.unwrap();
    assert_eq!(rest, "goodbye.");
}

#[tokio::test]
async fn trailers_pass_through_a_tree_in_both_directions() {
    let (listener, origin) = listen().await;
    let [entry, _middle, _root] = chain(service("it", origin, "")).await;
    let mut client = TcpStream::connect(entry.listen).await.unwrap();
    let chunks =
        "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nCellway-Token: x\r\nChecksum: 1\r\n\r\n";
    client
        .write_all(
            format!("POST / HTTP/1.1\r\nHost: a\r\nTrailer: Checksum\r\n{chunks}").as_bytes(),
        )
        .await
        .unwrap();

    let (mut server, _) = listener.accept().await.unwrap();
    read_until(&mut server, "hi\r\n0\r\nChecksum: 1\r\n\r\n").await;
    server.write_all(format!("HTTP/1.1 200 OK\r\n{chunks}").as_bytes()).await.unwrap();
    let reply = read_until(&mut client, "Checksum: 1\r\n\r\n").await;
    assert!(!reply.contains("Cellway-Token"), "{reply}");
}

#[tokio::test]
async fn raw_quotes_in_a_query_pass() {
    let root = root(service("it", mirror("it").await, "")).await;
    let reply = raw(root.listen, b"GET /?q=up{job=\"a\"}>5 HTTP/1.1\r\nHost: a\r\n\r\n").await;
    assert_has(reply, "/?q=up{job=%22a%22}%3E5");
}

#[tokio::test]
async fn an_unsafe_request_drops_its_target_at_routers_that_it_did_not_pass() {
    let version = Arc::new(AtomicU32::new(0));
    let handle = move |method: Method| async move {
        let version = version.fetch_add(u32::from(method != Method::GET), SeqCst);
        ([("cache-control", "max-age=600")], version.to_string())
    };
    let root = root(service("it", serve(axum::Router::new().fallback(handle)).await, "")).await;
    let [near, far] =
        [below(root.mesh, config("near")).await, below(root.mesh, config("far")).await];
    get(far.listen, "/other", &[]).await;
    for (version, method) in [Method::PUT, Method::POST].into_iter().enumerate() {
        assert_eq!(get(far.listen, "/page", &[]).await.body, version.to_string());
        Answer::to(client().request(method, format!("http://{}/page", near.listen))).await;
    }
    assert_eq!(get(far.listen, "/page", &[]).await.body, "2");
    assert_has(get(far.listen, "/other", &[]).await.cache_status(), "far; hit");
}

#[tokio::test]
async fn a_client_over_its_connections_is_turned_away_until_it_closes_one() {
    let services = vec![service("it", mirror("it").await, "").compile().unwrap()];
    let root =
        Router::start(Config { services, client_connections: 1, ..config("root") }).await.unwrap();
    let first = TcpStream::connect(root.listen).await.unwrap();
    let ask = || client().get(format!("http://{}/", root.listen)).send();
    assert!(ask().await.is_err());
    drop(first);
    until("it is served", async || ask().await.is_ok()).await;
}
