//! TLS on each port and towards origins.

use std::fs;
use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;

use cellway_mapping::{BaseUrl, Definition, Reply, Request};
use cellway_router::{Caller, Config, Router, Tls, TlsFiles};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::scripted::assert_has;
use crate::world::*;

struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: tempfile::TempDir,
}

impl Authority {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("ca.pem"), issuer.pem()).unwrap();
        Self { issuer, folder }
    }

    fn trusted(&self) -> TlsFiles {
        TlsFiles { ca: Some(self.folder.path().join("ca.pem")), ..TlsFiles::default() }
    }

    /// A certificate for `host` with its key, and this authority as the one to trust.
    fn issue(&self, host: &str) -> TlsFiles {
        let key = KeyPair::generate().unwrap();
        let cert = CertificateParams::new([host.to_owned()])
            .unwrap()
            .signed_by(&key, &self.issuer)
            .unwrap();
        let file = self.folder.path().join(format!("{}.pem", rand::random::<u64>()));
        fs::write(&file, cert.pem() + &key.serialize_pem()).unwrap();
        TlsFiles { cert: Some(file), ..self.trusted() }
    }

    fn server(&self) -> TlsFiles {
        TlsFiles { ca: None, ..self.issue("127.0.0.1") }
    }
}

fn https(address: SocketAddr) -> BaseUrl {
    format!("https://{address}").parse().unwrap()
}

async fn ask(caller: &Caller, address: SocketAddr, target: &str) -> Result<Reply, String> {
    let request = Request {
        method: http::Method::GET,
        target: target.parse().unwrap(),
        headers: Default::default(),
        body: "".into(),
    };
    caller.send(&https(address), &request).await
}

async fn secured(world: &World, tls: Tls) -> Router {
    let services = vec![world.definition("1h", "").compile().unwrap()];
    Router::start(Config { services, tls, ..config("root") }).await.unwrap()
}

#[tokio::test]
async fn clients_and_operators_get_tls_and_addresses_that_keep_it() {
    let (world, ca) = (World::new().await, Authority::new());
    let root =
        secured(&world, Tls { listen: ca.server(), admin: ca.server(), ..Tls::default() }).await;
    let caller = Caller::new(&ca.trusted()).unwrap();
    let wsdl = ask(&caller, root.listen, "/maps?wsdl").await.unwrap().text().unwrap();
    assert_has(wsdl, &format!("https://{}/maps", root.listen));
    assert_eq!(ask(&caller, root.admin, "/healthz").await.unwrap().status, 200);
    assert!(client().get(format!("http://{}/maps", root.listen)).send().await.is_err());
}

#[tokio::test]
async fn an_origin_is_checked_by_its_name_and_authority_and_may_check_the_router() {
    let (world, ca, stranger) = (World::new().await, Authority::new(), Authority::new());
    let demanding = secured(&world, Tls { listen: ca.issue("127.0.0.1"), ..Tls::default() }).await;
    let misnamed =
        secured(&world, Tls { listen: ca.issue("elsewhere.example"), ..Tls::default() }).await;
    for (origin, files, status) in [
        (&demanding, ca.issue("router"), 200),
        (&demanding, ca.trusted(), 502),
        (&demanding, TlsFiles { ca: ca.trusted().ca, ..stranger.issue("router") }, 502),
        (&demanding, TlsFiles { ca: stranger.trusted().ca, ..ca.issue("router") }, 502),
        (&misnamed, ca.issue("router"), 502),
    ] {
        let toml = format!("name = 'it'\npath = '/'\norigin = '{}'", https(origin.listen));
        let services = vec![Definition::new("it.toml", &toml).compile().unwrap()];
        let tls = Tls { origin: files, ..Tls::default() };
        let front = Router::start(Config { services, tls, ..config("front") }).await.unwrap();
        assert_eq!(get(front.listen, "/maps?wsdl", &[]).await.status, status);
    }
}

/// A certificate like one from `openssl req -x509`, which calls itself an authority. The files name
/// it both as the one to show and as the one to trust.
fn self_signed(folder: &Path, common: &str, others: &[&str], years: Range<i32>) -> TlsFiles {
    let others: Vec<_> = others.iter().map(ToString::to_string).collect();
    let mut params = CertificateParams::new(others).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, common);
    params.not_before = rcgen::date_time_ymd(years.start, 1, 1);
    params.not_after = rcgen::date_time_ymd(years.end, 1, 1);
    let key = KeyPair::generate().unwrap();
    let file = folder.join(format!("{}.pem", rand::random::<u64>()));
    fs::write(&file, params.self_signed(&key).unwrap().pem() + &key.serialize_pem()).unwrap();
    TlsFiles { cert: Some(file.clone()), key: None, ca: Some(file) }
}

#[tokio::test]
async fn a_self_signed_server_is_trusted_if_listed_and_its_name_and_dates_are_right() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let here = "127.0.0.1";
    for (common, others, years, refusal) in [
        ("any", &[here][..], 2000..3000, None),
        (here, &[], 2000..3000, None),
        (here, &["elsewhere.example"], 2000..3000, Some("not valid for name")),
        ("127.0.0.10", &[], 2000..3000, Some("not valid for name")),
        ("any", &[here], 2000..2001, Some("expired")),
        ("any", &[here], 2999..3000, Some("not valid yet")),
    ] {
        let files = self_signed(folder.path(), common, others, years.clone());
        let listen = TlsFiles { ca: None, ..files.clone() };
        let server = secured(&world, Tls { listen, ..Tls::default() }).await;
        let call = async |files| ask(&Caller::new(&files).unwrap(), server.listen, "/").await;
        match refusal {
            Some(refusal) => assert_has(call(files).await.unwrap_err(), refusal),
            None => assert!(call(files).await.is_ok(), "{common} {others:?}"),
        }
        let lookalike = self_signed(folder.path(), common, others, years);
        assert_has(call(lookalike).await.unwrap_err(), "certificate");
    }
}

#[tokio::test]
async fn a_self_signed_client_is_admitted_if_listed_and_in_date() {
    let (world, ca) = (World::new().await, Authority::new());
    let make = |years| self_signed(ca.folder.path(), "client", &[], years);
    let [current, expired, unlisted] = [2000..3000, 2000..2001, 2000..3000].map(make);
    for (listed, shown, is_admitted) in
        [(&current, &current, true), (&expired, &expired, false), (&current, &unlisted, false)]
    {
        let listen = TlsFiles { ca: listed.ca.clone(), ..ca.server() };
        let server = secured(&world, Tls { listen, ..Tls::default() }).await;
        let caller = Caller::new(&TlsFiles { cert: shown.cert.clone(), ..ca.trusted() }).unwrap();
        assert_eq!(ask(&caller, server.listen, "/").await.is_ok(), is_admitted);
    }
}

#[tokio::test]
async fn a_mutual_mesh_admits_only_routers_with_a_certificate() {
    let (world, ca) = (World::new().await, Authority::new());
    let root = secured(
        &world,
        Tls { mesh: ca.issue("127.0.0.1"), mesh_is_mutual: true, ..Tls::default() },
    )
    .await;
    let start = async |mesh| {
        let tls = Tls { mesh, ..Tls::default() };
        Router::start(Config { parents: vec![https(root.mesh)], tls, ..config("entry") })
            .await
            .unwrap()
    };
    let (entry, bare) = (start(ca.issue("entry")).await, start(ca.trusted()).await);
    until("the link", async || entry.status().ready).await;
    world.find(&entry, PARIS).await;
    world.rename(&root, "Lutetia").await;
    world.find(&entry, PARIS).await;
    until("the refusal", async || bare.status().parent.unwrap().error.is_some()).await;
    assert_eq!(root.status().children, ["entry"]);
}

#[tokio::test]
async fn a_new_certificate_is_taken_up_while_a_request_is_in_progress() {
    let (world, old, new) = (World::new().await, Authority::new(), Authority::new());
    let listen = old.server();
    let file = listen.cert.clone().unwrap();
    let root = secured(&world, Tls { listen, ..Tls::default() }).await;
    world.gate.send_replace(false);
    let caller = Caller::new(&old.trusted()).unwrap();
    let renew = async {
        until("the request is in", async || metric(&root, "origin_in_progress").await == 1).await;
        fs::write(&file, "half written").unwrap();
        assert_has(root.reload().await.unwrap_err(), "no readable certificate");
        // As an editor on Windows might save it.
        let renewed = fs::read_to_string(new.server().cert.unwrap()).unwrap();
        fs::write(&file, format!("\u{FEFF}{}", renewed.replace('\n', "\r\n"))).unwrap();
        root.reload().await.unwrap();
        world.gate.send_replace(true);
    };
    assert_eq!(tokio::join!(ask(&caller, root.listen, "/maps/slow"), renew).0.unwrap().status, 404);
    assert!(ask(&Caller::new(&new.trusted()).unwrap(), root.listen, "/maps?wsdl").await.is_ok());
    assert_has(
        ask(&Caller::new(&old.trusted()).unwrap(), root.listen, "/").await.unwrap_err(),
        "certificate",
    );
}

#[tokio::test]
async fn files_that_do_not_fit_together_are_refused_at_the_start() {
    let ca = Authority::new();
    for (listen, says) in [
        (TlsFiles { key: ca.server().cert, ..ca.server() }, "is not that of the first certificate"),
        (TlsFiles { cert: ca.trusted().ca, ..TlsFiles::default() }, "has no private key"),
        (
            TlsFiles { cert: Some("absent.pem".into()), ..TlsFiles::default() },
            "cannot read absent.pem",
        ),
        (ca.trusted(), "give --tls-cert"),
    ] {
        let started =
            Router::start(Config { tls: Tls { listen, ..Tls::default() }, ..config("root") }).await;
        assert_has(started.err().unwrap().to_string(), says);
    }
}
