//! Too many requests, and what operators can see of them.

use cellway_router::{Config, Router, Token};
use origin_demo::atlas::Area;
use origin_demo::soap;

use crate::scripted::*;
use crate::world::*;

fn square(at: u32) -> Area {
    Area::around(f64::from(at), 100.0, 0.5, 0.5)
}

#[tokio::test]
async fn a_client_over_its_rate_gets_a_fault_of_its_own_soap_version() {
    let world = World::new().await;
    let root = root(world.definition("1h", "[limits]\nclient_rate = 0.01")).await;
    world.find(&root, PARIS).await;
    for (media, says) in [
        ("text/xml", "<faultcode>s:Server</faultcode>"),
        ("application/soap+xml", "<s:Value>s:Receiver</s:Value>"),
        ("multipart/related; start-info=\"application/soap+xml\"", "<s:Value>s:Receiver</s:Value>"),
        ("application/json", "cellway router root: this client"),
    ] {
        let request =
            client().post(format!("http://{}/maps", root.listen)).header("content-type", media);
        // Nobody is trusted to say who the client is.
        let answer = Answer::to(request.header("x-forwarded-for", "192.0.2.1").body("<a/>")).await;
        assert_eq!(answer.status, 429);
        assert!(answer.headers["retry-after"].to_str().unwrap().parse::<u32>().unwrap() <= 100);
        assert_has(answer.body, says);
    }
    assert_eq!(
        metric(&root, "requests_total{service=\"maps\",from=\"client\",outcome=\"refused\"}").await,
        4
    );
}

#[tokio::test]
async fn behind_a_trusted_proxy_each_client_has_its_own_limit() {
    let world = World::new().await;
    let services = vec![world.definition("1h", "[limits]\nclient_rate = 0.01").compile().unwrap()];
    let trusted_proxies = vec!["127.0.0.0/8".parse().unwrap()];
    let root = Router::start(Config { services, trusted_proxies, ..config("root") }).await.unwrap();
    for (chain, status) in [
        ("192.0.2.1", 200),
        ("192.0.2.2, 127.0.0.9", 200),
        ("192.0.2.77, 192.0.2.1", 429),
        ("2001:db8::1", 200),
        ("2001:db8::2", 429),
    ] {
        assert_eq!(
            get(root.listen, "/maps?wsdl", &[("x-forwarded-for", chain)]).await.status,
            status,
            "{chain}"
        );
    }
}

#[tokio::test]
async fn a_service_at_its_concurrency_refuses_until_a_request_ends() {
    let world = World::new().await;
    let root = root(world.definition("1h", "[limits]\nconcurrency = 1")).await;
    world.gate.send_replace(false);
    let slow = tokio::spawn(post(root.listen, soap::find_places(PARIS), &[]));
    until("it reaches the origin", async || world.origin.calls() == 1).await;
    let refused = post(root.listen, soap::find_places(TOKYO), &[]).await;
    assert_eq!(
        (refused.status, refused.cache_status().as_str()),
        (503, "root; detail=service-limit")
    );
    world.gate.send_replace(true);
    slow.await.unwrap();
    world.find(&root, TOKYO).await;
}

#[tokio::test]
async fn while_the_origin_is_full_misses_are_refused_and_hits_go_on() {
    let world = World::new().await;
    let [entry, _middle, root] =
        chain(world.trusted("1h", "[limits]\norigin_concurrency = 2\norigin_wait = '50ms'")).await;
    world.find(&entry, PARIS).await;
    world.gate.send_replace(false);
    let slow =
        [1, 2].map(|at| tokio::spawn(post(entry.listen, soap::find_places(square(at)), &[])));
    until("the origin is full", async || world.origin.calls() == 3).await;

    let refused = post(entry.listen, soap::find_places(TOKYO), &[]).await;
    assert_eq!((refused.status, refused.headers.contains_key("retry-after")), (503, true));
    assert_has(refused.cache_status(), "root; detail=origin-busy");
    assert_has(world.find(&entry, LOUVRE).await, "entry; hit");
    assert_eq!((world.origin.calls(), metric(&root, "origin_in_progress").await), (3, 2));

    world.gate.send_replace(true);
    futures_util::future::join_all(slow).await;
    world.find(&entry, TOKYO).await;
}

#[tokio::test]
async fn calls_that_wait_for_the_origin_all_get_their_turn() {
    let world = World::new().await;
    let root =
        root(world.definition("1h", "[limits]\norigin_concurrency = 1\norigin_wait = '10m'")).await;
    futures_util::future::join_all((0..20).map(|at| world.find(&root, square(at)))).await;
    assert_eq!(metric(&root, "origin_calls_total").await, 20);
    assert_eq!(metric(&root, "origin_in_progress").await, 0);
}

#[tokio::test]
async fn a_read_only_token_reads_and_does_nothing_else() {
    let world = World::new().await;
    let services = vec![world.definition("1h", "").compile().unwrap()];
    let root =
        Router::start(Config { services, read_token: Token::new("look").ok(), ..config("root") })
            .await
            .unwrap();
    for (method, path, status) in [
        ("GET", "metrics", 200),
        ("GET", "v1/status", 200),
        ("POST", "v1/services/maps/invalidate", 403),
        ("DELETE", "v1/services/maps", 403),
        ("POST", "v1/reload", 403),
    ] {
        let request =
            client().request(method.parse().unwrap(), format!("http://{}/{path}", root.admin));
        assert_eq!(Answer::to(request.bearer_auth("look")).await.status, status, "{path}");
    }
    assert_eq!(get(root.admin, "/metrics", &[]).await.status, 401);
    assert_eq!(get(root.mesh, "/maps", &[("cellway-token", "Bearer look")]).await.status, 401);
}

#[tokio::test]
async fn trace_context_reaches_the_origin_on_whole_and_partial_fetches() {
    const PARENT: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    let it = Scripted::ranged((TRUSTED, LIST), |call| {
        let is_traced =
            call.headers["traceparent"] == PARENT && call.headers["tracestate"] == "a=1";
        list(tens(&call).filter(|_| is_traced))
    })
    .await;
    let entry = below(it.root.mesh, config("entry")).await;
    for (to, status) in [(100, "entry; fwd=miss"), (120, "entry; fwd=partial")] {
        let answer = get(
            entry.listen,
            &format!("/?from=0&to={to}"),
            &[("traceparent", PARENT), ("tracestate", "a=1")],
        )
        .await;
        assert_eq!(answer.body, list((0..=to).step_by(10)));
        assert_has(answer.cache_status(), status);
    }
}
