//! A relayed reply reaches the client as the origin sends it.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use cellway_router::{Compress, Config};
use futures_util::{StreamExt, stream};
use tokio::sync::watch;

use crate::scripted::Scripted;
use crate::world::*;

/// The origin sends `opening` at once, and `ending` only once two clients have each read `seen`.
/// `ORIGIN` in them stands for its address, and `ROUTER` for the router's.
async fn check(
    keys: &str,
    target: &str,
    headers: &[(&'static str, &'static str)],
    [opening, ending, seen]: [&'static str; 3],
) {
    let (finish, may_finish) = watch::channel(false);
    let headers: Arc<[_]> = headers.into();
    let it = Scripted::new(keys, move |call| {
        let origin = format!("http://{}", call.headers["host"].to_str().unwrap());
        let mut may_finish = may_finish.clone();
        let rest = async move {
            _ = may_finish.wait_for(|may| *may).await;
            ending.to_owned()
        };
        let pieces = stream::iter([opening.replace("ORIGIN", &origin)]).chain(stream::once(rest));
        let mut response = http::Response::new(Body::from_stream(pieces.map(Ok::<_, Infallible>)));
        for &(name, value) in headers.iter() {
            response.headers_mut().insert(name, value.parse().unwrap());
        }
        response
    })
    .await;
    let entry = below(it.root.mesh, Config { compress: Compress::Always, ..config("entry") }).await;
    let seen = seen.replace("ROUTER", &format!("http://{}", entry.listen));

    let mut listeners = Vec::new();
    for _ in 0..2 {
        let request = client().get(format!("http://{}{target}", entry.listen));
        let mut response = request.send().await.unwrap();
        let mut text = String::new();
        while text.len() < seen.len() {
            text += str::from_utf8(&response.chunk().await.unwrap().unwrap()).unwrap();
        }
        assert_eq!(text, seen);
        listeners.push(response);
    }
    finish.send_replace(true);
    for response in listeners {
        assert_eq!(response.text().await.unwrap(), ending);
    }
}

const EVENT: [&str; 3] = ["data: 1\n\n", "data: 2\n\n", "data: 1\n\n"];

#[tokio::test]
async fn events_pass_at_once_even_if_their_url_looks_like_a_schemas() {
    let headers = [("content-type", "text/event-stream"), ("cache-control", "no-cache")];
    check("", "/events?key=k3XsD9q", &headers, EVENT).await;
}

#[tokio::test]
async fn xml_that_is_no_description_passes_at_once() {
    let feed = ["<feed><item>1</item>", "</feed>", "<feed><item>1</item>"];
    check("", "/feed", &[("content-type", "application/xml")], feed).await;
}

#[tokio::test]
async fn addresses_are_rewritten_as_they_pass() {
    let lines = ["{\"href\": \"ORIGIN/a\"}\n", "{}\n", "{\"href\": \"ROUTER/a\"}\n"];
    let headers = [("content-type", "application/x-ndjson")];
    check("rewrite_addresses = true", "/lines", &headers, lines).await;
}

#[tokio::test]
async fn a_response_that_will_be_stored_passes_before_it_is_whole() {
    let headers = [("cache-control", "max-age=60"), ("content-length", "18")];
    check("", "/slow", &headers, EVENT).await;
}
