//! Redirects, proxies and TLS, as each command treats them.

use rustls::pki_types::PrivateKeyDer;
use rustls::server::WebPkiClientVerifier;
use tokio::net::{TcpListener, TcpStream};

use super::*;

const TOKEN: &str = "a-token-for-these-tests";

fn admin_shell() -> Shell {
    Shell::new().with("CELLWAY_TOKEN", TOKEN)
}

/// An admin port that refuses everything, in words that show that it was reached.
fn admin_port(_: &Request) -> Reply {
    mocks::ok("application/json", r#"{"error": "this is the admin port"}"#)
}

#[test]
fn init_follows_a_redirect_and_names_the_server_where_it_ends() {
    type Mock = fn(&Request) -> Reply;
    let origins: [(Mock, _); 4] = [
        (mocks::wfs, "/wfs"),
        (mocks::ogc_api, "/geo"),
        (mocks::prometheus, "/prom"),
        (mocks::places, "/soap11"),
    ];
    for (answer, path) in origins {
        let new = Server::start(answer);
        let old = Server::redirecting(301, &new.url);
        let said = Shell::new().init(&format!("{}/old{path}", old.url));
        said.expect_success(&format!("origin = \"{}\"", new.url));
        said.expect_success(&format!("path = \"{path}\""));
    }
}

#[test]
fn init_gets_past_a_server_that_sends_unknown_paths_round_in_circles() {
    let server = Server::start(|request| match request.target.path() {
        "/wfs" => mocks::wfs(request),
        _ => mocks::redirect(302, "/login"),
    });
    let said = Shell::new().init(&format!("{}/wfs", server.url));
    said.expect_success("redirects more than 10 times");
    said.expect_success("name = \"wfs\"");
}

#[test]
fn verify_follows_no_redirect_since_a_router_would_not() {
    let new = Server::start(mocks::ogc_api);
    let old = Server::redirecting(308, &new.url);
    let ready = include_str!("../../../services/ogcapi.toml");
    let shell = Shell::new();
    shell.write("service.toml", &ready.replace("http://127.0.0.1:5000", &old.url));
    let sample = format!("{}/old/geo/collections/towns/items?bbox=2,48,3,49", old.url);
    shell
        .run(&format!("verify service.toml {sample}"))
        .expect_failure("routers follow no redirect");
    assert_eq!(new.calls(), 0);
}

#[test]
fn the_token_follows_a_redirect_on_the_same_server_only() {
    let same = Server::start(|request| match request.target.path() {
        "/v1/reload" => mocks::redirect(307, "/admin/v1/reload"),
        _ => admin_port(request),
    });
    let said = admin_shell().run(&format!("reload --admin {}", same.url));
    said.expect_failure("this is the admin port");
    let last = same.requests.lock().pop().unwrap();
    assert_eq!(last.method, "POST");
    assert_eq!(last.headers["authorization"], format!("Bearer {TOKEN}"));

    let other = Server::start(admin_port);
    let location = other.url.clone();
    let first = Server::start(move |_| mocks::redirect(307, &location));
    let said = admin_shell().run(&format!("status --admin {}", first.url));
    said.expect_failure("where the token is not sent");
    assert_eq!(other.calls(), 0);
}

/// The mock proxy answers by itself, so the name `maps.invalid` is never looked up.
#[test]
fn a_proxy_is_used_for_other_hosts_and_never_for_loopback() {
    let proxy = Server::start(mocks::prometheus);
    let shell = admin_shell().with("HTTP_PROXY", &proxy.url);
    shell.init("http://maps.invalid/prom").expect_success("origin = \"http://maps.invalid\"");
    assert_eq!(proxy.requests.lock()[0].headers["host"], "maps.invalid");

    proxy.requests.lock().clear();
    let local = Server::start(admin_port);
    shell.run(&format!("status --admin {}", local.url)).expect_failure("this is the admin port");
    shell.init(&local.url).expect_success("plain proxy");
    assert_eq!(proxy.calls(), 0);
}

/// Puts a TLS port before `server` that demands a client's certificate, and gives its URL.
/// The authorities and the client's files are written for `shell`.
fn behind_tls(server: &Server, shell: &Shell) -> String {
    let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let client = rcgen::generate_simple_self_signed(["client".to_owned()]).unwrap();
    shell.write("ca.pem", &own.cert.pem().replace('\n', "\r\n  "));
    shell.write("client.pem", &client.cert.pem());
    shell.write("client.key", &client.signing_key.serialize_pem());
    shell.write("other.key", &own.signing_key.serialize_pem());

    let mut clients = rustls::RootCertStore::empty();
    clients.add(client.cert.der().clone()).unwrap();
    let key = PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
    #[allow(deprecated, reason = "the binary uses ring too")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(clients.into(), provider.clone());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier.build().unwrap())
        .with_single_cert(vec![own.cert.der().clone()], key);
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap()));

    let listener = server.runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let inner = server.url.replace("http://", "");
    server.runtime.spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let handshake = acceptor.accept(socket);
            let mut plain = TcpStream::connect(&inner).await.unwrap();
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(&mut handshake.await?, &mut plain).await
            });
        }
    });
    url
}

#[test]
fn an_https_origin_is_checked_against_the_authority_and_shown_the_certificate() {
    let server = Server::start(mocks::prometheus);
    let shell = Shell::new();
    let url = behind_tls(&server, &shell);
    let init = |flags: &str| shell.run(&format!("init {url}/prom {flags}"));

    init("--origin-cert client.pem --origin-key client.key").expect_failure("certificate");
    init("--origin-ca ca.pem").expect_failure("cannot reach");
    init("--origin-ca client.key").expect_failure("client.key has no readable certificate");
    init("--origin-cert client.pem").expect_failure("client.pem has no private key");
    init("--origin-cert client.pem --origin-key other.key")
        .expect_failure("the key in other.key is not that of the first certificate");
    assert_eq!(server.calls(), 0);

    let said = init("--origin-ca ca.pem --origin-cert client.pem --origin-key client.key");
    said.expect_success(&format!("origin = \"{url}\""));
}
