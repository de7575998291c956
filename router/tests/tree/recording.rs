//! What a router with `--record` writes down.

use std::io;

use axum::body::Body;
use cellway_mapping::Definition;
use cellway_router::{Config, Router};
use serde_json::Value;

use crate::world::*;

#[tokio::test]
async fn a_recording_is_whole_after_each_call_and_has_no_credentials() {
    let answer = async |uri: http::Uri| {
        let end = if uri.path() == "/login" { r#"[],"token":"sesame"}"# } else { "[1]}" };
        let chunks = futures_util::stream::iter([r#"{"items":"#, end].map(Ok::<_, io::Error>));
        (
            [("content-type", "application/json"), ("set-cookie", "id=sesame")],
            Body::from_stream(chunks),
        )
    };
    let origin = serve(axum::Router::new().fallback(answer)).await;
    let toml =
        format!("name = 'it'\norigin = 'http://{origin}'\npath = '/'\nignore_headers = ['Cookie']");
    let services = || vec![Definition::new("it.toml", &toml).compile().unwrap()];
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("calls.har");
    let recording =
        |name| Config { services: services(), recording: Some(file.clone()), ..config(name) };
    let router = Router::start(recording("one")).await.unwrap();

    get(router.listen, "/rows?from=1&api_key=sesame", &[]).await;
    get(router.listen, "/login", &[]).await;
    post(router.listen, "<call><password>sesame</password></call>".to_owned(), &[]).await;
    let secrets = [("authorization", "Bearer sesame"), ("cookie", "id=sesame")];
    assert_eq!(get(router.listen, "/rows?from=2", &secrets).await.body, r#"{"items":[1]}"#);

    let read =
        || serde_json::from_slice::<Value>(&std::fs::read(&file).unwrap()).unwrap_or_default();
    until("the call is recorded", async || read()["log"]["entries"][0].is_object()).await;
    let har = read();
    assert!(!har.to_string().contains("sesame"), "{har}");
    let [entry] = &har["log"]["entries"].as_array().unwrap()[..] else { panic!("{har}") };
    assert_eq!(entry["request"]["url"], format!("http://{origin}/rows?from=2"));
    assert_eq!(entry["response"]["content"]["text"], r#"{"items":[1]}"#);

    let refusal = Router::start(recording("other")).await.err().unwrap().to_string();
    assert!(refusal.contains("a file that does not exist yet"), "{refusal}");
}
