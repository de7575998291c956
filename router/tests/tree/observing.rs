//! What a router with `--observe` writes down.

use std::io;

use axum::body::Body;
use cellway_mapping::Definition;
use cellway_router::{Config, Router};
use serde_json::Value;

use crate::scripted::*;
use crate::world::*;

#[tokio::test]
async fn a_line_has_a_chunked_replys_size_and_nothing_to_guess_a_password_from() {
    let chunks = || futures_util::stream::iter([r#"{"items":"#, "[]}"].map(Ok::<_, io::Error>));
    let origin =
        serve(axum::Router::new().fallback(async move || Body::from_stream(chunks()))).await;
    let toml = format!(
        "name = 'it'\norigin = 'http://{origin}'\npath = '/'\n\
         dimension = [{{ name = 'x', min = 0, max = 9 }}]\n\
         [[operation]]\nname = 'Find'\nwhen = 'param:x'\n\
         region.x = {{ low = 'param:x', high = 'param:to' }}\n{LIST}"
    );
    let mut variants = Vec::new();
    for name in ["one", "other"] {
        let services = vec![Definition::new("it.toml", &toml).compile().unwrap()];
        let router =
            Router::start(Config { services, observes: true, ..config(name) }).await.unwrap();
        let secret = [("authorization", "Basic YTpi")];
        for headers in [&[][..], &secret, &secret] {
            assert_eq!(get(router.listen, "/?x=1&to=2", headers).await.body, r#"{"items":[]}"#);
        }
        let observed = admin(&router, "GET", "observed", "").await.body;
        let lines: Vec<Value> =
            observed.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert!(
            lines.iter().all(|line| line["bytes"] == 12 && line["kind"] == "read"),
            "{observed}"
        );
        assert_eq!(lines[1]["variant"], lines[2]["variant"]);
        variants.push([0, 1].map(|index| lines[index]["variant"].clone()));
    }
    assert_eq!(variants[0][0], variants[1][0]);
    assert_ne!(variants[0][1], variants[1][1]);
}
