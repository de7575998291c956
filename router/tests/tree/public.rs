//! Behind another proxy, a rewritten address is the one that the client used.

use cellway_mapping::Definition;

use crate::world::*;

/// The endpoint in the WSDL that a client gets. The origin writes a public address itself if it is
/// told of one and asked with `?wsdl=public`.
async fn endpoint(target: &str, headers: &[(&str, &str)]) -> String {
    let answer = async |uri: http::Uri, headers: http::HeaderMap| {
        let text =
            |name| headers.get(name).map_or("", |it: &http::HeaderValue| it.to_str().unwrap());
        let base = match uri.query() {
            Some("wsdl=public") => {
                format!("https://{}{}", text("x-forwarded-host"), text("x-forwarded-prefix"))
            }
            _ => format!("http://{}", text("host")),
        };
        let wsdl = format!(
            "<definitions xmlns='http://schemas.xmlsoap.org/wsdl/' xmlns:s='http://schemas.xmlsoap.org/wsdl/soap/'>\
             <service><port><s:address location='{base}/s.One'/></port></service></definitions>"
        );
        ([("content-type", "text/xml")], wsdl)
    };
    let origin = serve(axum::Router::new().fallback(answer)).await;
    let toml = format!("name = 'it'\norigin = 'http://{origin}'\npath = ['/s', '/s.One', '/geo']");
    let router = root(Definition::new("it.toml", &toml)).await;
    let wsdl = get(router.listen, target, headers).await.body;
    let location = wsdl.split("location='").nth(1).and_then(|rest| rest.split('\'').next());
    location.unwrap().replace(&router.listen.to_string(), "ROUTER")
}

#[tokio::test]
async fn the_host_scheme_port_and_prefix_are_those_that_the_proxy_was_asked_for() {
    let front = [("x-forwarded-host", "front.example, inner"), ("x-forwarded-proto", "https")];
    let cases: [(&[_], _); 5] = [
        (&[], "http://ROUTER/s.One"),
        (&[front[0], front[1], ("x-forwarded-port", "443")], "https://front.example/s.One"),
        (
            &[front[0], ("x-forwarded-port", "81"), ("x-forwarded-prefix", "/geo/")],
            "http://front.example:81/geo/s.One",
        ),
        (
            &[("forwarded", "for=a;host=\"front.example:8443\";proto=https, for=b")],
            "https://front.example:8443/s.One",
        ),
        (&[("x-forwarded-host", "a'/><x"), ("x-forwarded-prefix", "/'><y")], "http://ROUTER/s.One"),
    ];
    for (headers, expected) in cases {
        assert_eq!(endpoint("/s?wsdl", headers).await, expected);
    }
}

#[tokio::test]
async fn an_address_that_is_public_already_stays() {
    let headers = [
        ("x-forwarded-host", "front.example"),
        ("x-forwarded-proto", "https"),
        ("x-forwarded-prefix", "/geo"),
    ];
    assert_eq!(endpoint("/s?wsdl=public", &headers).await, "https://front.example/geo/s.One");
}
