//! The HTTP cache, in real routers. `cache/tests/rfc` has the rules one by one.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use axum::response::AppendHeaders;
use futures_util::future::join_all;

use crate::relay::before_old_server;
use crate::scripted::*;
use crate::world::*;

/// An origin that numbers its replies, says `directives`, and answers any condition with 304.
async fn counting(directives: &'static str) -> Scripted {
    let calls = Arc::new(AtomicU32::new(0));
    Scripted::new("", move |call| {
        let status = if call.headers.contains_key("if-none-match") { 304 } else { 200 };
        let headers = AppendHeaders([("cache-control", directives), ("etag", "\"a\"")]);
        (
            http::StatusCode::from_u16(status).unwrap(),
            headers,
            format!("reply {}", calls.fetch_add(1, Relaxed) + 1),
        )
    })
    .await
}

#[tokio::test]
async fn a_tile_is_held_at_each_router_until_a_write_or_an_invalidation_passes() {
    let it = counting("max-age=600").await;
    let entry = below(it.root.mesh, config("entry")).await;
    let tile = async || get(entry.listen, "/maps", &[]).await;
    let stored = "fwd=uri-miss; fwd-status=200; stored; detail=no-operation";
    assert_eq!(tile().await.cache_status(), format!("root; {stored}, entry; {stored}"));
    let again = tile().await;
    assert!(
        again.cache_status().starts_with("entry; hit; ttl=") && again.headers.contains_key("age")
    );
    assert_eq!(get(entry.listen, "/maps", &[("range", "bytes=-1")]).await.body, "1");
    assert_eq!(get(entry.listen, "/maps", &[("if-none-match", "\"a\"")]).await.status, 304);
    let head = raw(entry.listen, b"HEAD /maps HTTP/1.1\r\nHost: a\r\n\r\n").await;
    assert!(head.ends_with("Content-Length: 7\r\n\r\n"), "{head}");

    // An unsafe request is written through (RFC 9111, section 4).
    assert_eq!(post(entry.listen, String::new(), &[]).await.body, "reply 2");
    assert_eq!(tile().await.body, "reply 3");
    assert_has(admin(&it.root, "POST", "services/it/invalidate", "").await.body, "entry");
    assert_eq!(tile().await.body, "reply 4");
    assert_eq!(get(entry.listen, "/maps", &[("x-forwarded-host", "other")]).await.body, "reply 5");
}

#[tokio::test]
async fn equal_misses_share_one_fetch_only_if_the_reply_may_be_shared() {
    for (directives, calls) in [("max-age=600", 1), ("private", 20)] {
        let it = counting(directives).await;
        join_all((0..20).map(|_| get(it.root.listen, "/", &[]))).await;
        assert_eq!(it.calls().len(), calls, "{directives}");
    }
}

#[tokio::test]
async fn a_response_that_must_be_validated_is_and_without_an_origin_the_answer_is_504() {
    let it = counting("max-age=0, must-revalidate").await;
    let entry = below(it.root.mesh, config("entry")).await;
    get(entry.listen, "/", &[]).await;
    let validated = get(entry.listen, "/", &[]).await;
    assert_eq!((validated.status, &*validated.body, it.calls().len()), (200, "reply 1", 2));
    assert_has(
        validated.cache_status(),
        "root; fwd=stale; fwd-status=304; detail=no-operation, entry; fwd=stale",
    );
    it.root.stop().await;
    assert_eq!(get(entry.listen, "/", &[]).await.status, 504);
    assert_eq!(get(entry.listen, "/new", &[("cache-control", "only-if-cached")]).await.status, 504);
}

#[tokio::test]
async fn a_stale_response_answers_while_it_is_revalidated() {
    let it = counting("max-age=0, stale-while-revalidate=600").await;
    get(it.root.listen, "/", &[]).await;
    it.calls();
    assert_has(get(it.root.listen, "/", &[]).await.cache_status(), "hit; ttl=-");
    until("the revalidation", async || !it.calls().is_empty()).await;
}

#[tokio::test]
async fn a_response_that_breaks_off_is_not_stored() {
    for framing in
        ["Content-Length: 9\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"]
    {
        let (routers, _) = before_old_server(&format!(
            "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\n{framing}"
        ))
        .await;
        let first = raw(routers[0].listen, b"GET /svc HTTP/1.1\r\nHost: a\r\n\r\n").await;
        assert!(!first.ends_with("0\r\n\r\n"), "{first}");
        assert_eq!(
            get(routers[0].listen, "/svc", &[("cache-control", "only-if-cached")]).await.status,
            504
        );
    }
}

#[tokio::test]
async fn no_transform_keeps_a_wsdl_as_it_is_and_directives_pass_through() {
    let wsdl = "<definitions xmlns='http://schemas.xmlsoap.org/wsdl/'><import \
        location='http://ORIGIN/svc?x'/></definitions>";
    for (own, asked, is_rewritten) in [
        ("novel", "other", true),
        ("no-transform", "other", false),
        ("novel", "no-transform", false),
    ] {
        let (routers, seen) =
            before_old_server(&format!("HTTP/1.0 200 OK\r\nCache-Control: {own}\r\n\r\n{wsdl}"))
                .await;
        let answer = get(routers[0].listen, "/svc?wsdl", &[("cache-control", asked)]).await;
        assert_eq!(
            answer.body.contains(&routers[0].listen.to_string()),
            is_rewritten,
            "{own}, {asked}"
        );
        assert_eq!(answer.headers["cache-control"], own);
        assert!(seen.lock()[0].0.contains(&format!("cache-control: {asked}\r\n")));
    }
}

#[tokio::test]
async fn a_slow_body_is_revalidated_once_however_many_stale_hits_there_are() {
    let calls = Arc::new(AtomicU32::new(0));
    let it = Scripted::new("", move |_| {
        let endless = axum::body::Body::from_stream(futures_util::stream::pending::<
            std::io::Result<String>,
        >());
        let body = if calls.fetch_add(1, Relaxed) == 0 { "old".into() } else { endless };
        ([("cache-control", "max-age=0, stale-while-revalidate=600")], body)
    })
    .await;
    for _ in 0..30 {
        assert_eq!(get(it.root.listen, "/", &[]).await.body, "old");
    }
    assert!(it.calls().len() <= 2);
}

#[tokio::test]
async fn trailers_are_not_stored_as_headers_and_replies_to_other_methods_not_at_all() {
    let head = "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nConnection: close\r\n\
        Transfer-Encoding: chunked";
    let ([.., root], seen) =
        before_old_server(&format!("{head}\r\n\r\n1\r\na\r\n0\r\nX-Late: 1\r\n\r\n")).await;
    for _ in 0..2 {
        raw(root.listen, b"OPTIONS /svc HTTP/1.1\r\nHost: a\r\n\r\n").await;
    }
    assert_has(get(root.listen, "/svc", &[]).await.cache_status(), "uri-miss");
    let again = get(root.listen, "/svc", &[]).await;
    assert_eq!((seen.lock().len(), again.headers.get("x-late")), (3, None));
}

#[tokio::test]
async fn a_location_with_another_scheme_is_another_origins_and_invalidates_nothing() {
    for (scheme, after) in [("http", "uri-miss"), ("https", "hit")] {
        let reply = format!(
            "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nConnection: close\r\n\
             Location: {scheme}://ORIGIN/svc/a\r\nContent-Length: 0\r\n\r\n"
        );
        let ([.., root], _) = before_old_server(&reply).await;
        get(root.listen, "/svc/a", &[]).await;
        raw(root.listen, b"POST /svc HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\n<a/>").await;
        assert_has(get(root.listen, "/svc/a", &[]).await.cache_status(), after);
    }
}
