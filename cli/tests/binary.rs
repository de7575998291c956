//! The real binary, used as the docs describe.
#![allow(clippy::unwrap_used)]

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use origin_demo::atlas::{Area, Atlas};
use origin_demo::load::Panning;
use origin_demo::service::Origin;
use origin_demo::soap;
use serde_json::{Value, json};

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// A home folder to work in, with the shipped definitions.
struct Home(tempfile::TempDir);

/// A server process, and its first log line that says it has started.
struct Server(Child, Value);

impl Home {
    fn new() -> Self {
        let home = Self(tempfile::tempdir().unwrap());
        for folder in ["services", "stylesheets"] {
            for file in Path::new(REPOSITORY).join(folder).read_dir().unwrap().map(Result::unwrap) {
                let text = std::fs::read_to_string(file.path()).unwrap();
                home.write(&format!("{folder}/{}", file.file_name().display()), &text);
            }
        }
        home
    }

    fn write(&self, file: &str, text: &str) {
        let path = self.0.path().join(file);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }

    fn edit(&self, file: &str, from: &str, to: &str) {
        self.write(
            file,
            &std::fs::read_to_string(self.0.path().join(file)).unwrap().replace(from, to),
        );
    }

    /// Serves `origin`, and points `services/maps.toml` at it.
    async fn stand_before(&self, origin: &std::sync::Arc<Origin>) {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        self.edit(
            "services/maps.toml",
            "127.0.0.1:9000",
            &listener.local_addr().unwrap().to_string(),
        );
        tokio::spawn(axum::serve(listener, origin.routes()).into_future());
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cellway"));
        command
            .args(line.split(' '))
            .current_dir(self.0.path())
            .env_clear()
            .env("HOME", self.0.path());
        command
    }

    /// What the command prints, or its error.
    fn run(&self, line: &str) -> Result<String, String> {
        let output = self.command(line).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    fn start(&self, line: &str) -> Server {
        Self::launch(self.command(line))
    }

    fn launch(mut command: Command) -> Server {
        command.args(["--log-format", "json", "--listen", "127.0.0.1:0"]);
        command.envs([("CELLWAY_ADMIN", "127.0.0.1:0"), ("CELLWAY_MESH", "127.0.0.1:0")]);
        let mut server = Server(command.stderr(Stdio::piped()).spawn().unwrap(), Value::Null);
        let mut log = BufReader::new(server.0.stderr.take().unwrap()).lines().map(Result::unwrap);
        let started = log.find(|line| line.contains(" started")).unwrap();
        server.1 = serde_json::from_str(&started).unwrap();
        std::thread::spawn(move || log.for_each(|line| eprintln!("{line}")));
        server
    }

    fn status(&self, router: &Server) -> Value {
        serde_json::from_str(
            &self.run(&format!("status --json --admin {}", router.url("admin"))).unwrap(),
        )
        .unwrap()
    }
}

impl Server {
    fn url(&self, port: &str) -> String {
        format!("http://{}", self.1[port].as_str().unwrap())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < Duration::from_secs(60), "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_builds_a_tree_with_a_replica_server_and_no_token_of_their_own() {
    let home = Home::new();
    let origin = Origin::new(Atlas::generate(2000), Duration::ZERO);
    home.stand_before(&origin).await;
    home.edit("services/maps.toml", "100ms", "0ms");

    let root = home.start("router --name root");
    let replica = home.start("replica");
    let parent = root.url("mesh");
    let replica_url = replica.url("listen");
    home.write(
        "edge.toml",
        &format!(
            "name = 'edge'\nepoch = '100ms'\nparent = ['{parent}']\nreplica = '{replica_url}'"
        ),
    );
    let edge = home.start("router --config edge.toml");
    until("the link", async || home.status(&edge)["ready"] == true).await;
    let at_root = |line: &str| home.run(&format!("{line} --admin {}", root.url("admin")));
    assert_eq!(at_root("register services/maps.toml").unwrap(), "registered maps on root, edge\n");

    let client = origin_demo::load::client().unwrap();
    let mut panning = Panning::new((48.9, 2.4), 1.0, 0.5, 0);
    until("an answer from the replica server", async || {
        let area = panning.next_area();
        let reply = client
            .post(edge.url("listen") + "/maps")
            .body(soap::find_places(area))
            .send()
            .await
            .unwrap();
        let from_replica =
            reply.headers()["cache-status"].to_str().unwrap().ends_with("detail=replica-server");
        assert_eq!(reply.text().await.unwrap(), origin.would_find(area));
        from_replica
    })
    .await;
    assert!(
        home.run(&format!("status --admin {}", edge.url("admin"))).unwrap().contains(&replica_url)
    );
    assert_eq!(
        at_root("invalidate maps --region lat=48..49,lon=2..3").unwrap(),
        "invalidated maps on root, edge\n"
    );

    drop(edge);
    assert!(at_root("invalidate maps").unwrap_err().contains("not confirmed by edge"));

    // Killed, not stopped: the registration is on disk already.
    drop(root);
    let root = home.start("router");
    assert_eq!(home.status(&root)["services"][0]["name"], "maps");
    assert_eq!(
        home.run(&format!("unregister maps --admin {}", root.url("admin"))).unwrap(),
        "unregistered maps on router\n"
    );
}

#[cfg(target_os = "linux")]
#[test]
fn a_root_registers_again_once_its_full_disk_has_space() {
    let home = Home::new();
    // A limit on the size of files stands in for the full disk, once its signal is ignored.
    let mut command = Command::new("sh");
    command.args([
        "-c",
        "trap '' XFSZ; exec \"$@\"",
        "sh",
        env!("CARGO_BIN_EXE_cellway"),
        "router",
    ]);
    command.env_clear().env("HOME", home.0.path());
    let root = Home::launch(command);
    let limit_files_to = |bytes| {
        let limits = Some((bytes, rlimit::INFINITY));
        rlimit::prlimit(root.0.id() as i32, rlimit::Resource::FSIZE, limits, None).unwrap();
    };
    let at_root = |line: &str| home.run(&format!("{line} --admin {}", root.url("admin")));
    at_root("register services/maps.toml").unwrap();

    limit_files_to(1);
    for _ in 0..2 {
        assert!(at_root("unregister maps").unwrap_err().contains("check that the disk has space"));
    }
    limit_files_to(rlimit::INFINITY);
    at_root("reload").unwrap();
    assert_eq!(home.status(&root)["services"][0]["name"], "maps");
    at_root("unregister maps").unwrap();
}

#[test]
fn a_mistake_in_the_registry_url_does_not_show_its_password() {
    let home = Home::new();
    for url in ["etcd://me:hush@127.0.0.1:port", "etcd://me:12/hush@127.0.0.1", "etc://me:hush@a"] {
        home.write("root.toml", &format!("registry = '{url}'"));
        for line in [&format!("router --registry {url}"), "router --config root.toml"] {
            let error = home.run(line).unwrap_err();
            assert!(error.contains("--registry") && !error.contains("hush"), "{error}");
        }
        let help = home.command("router --help").env("CELLWAY_REGISTRY", url).output().unwrap();
        assert!(!String::from_utf8(help.stdout).unwrap().contains("hush"));
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_replica_server_speaks_tls_and_takes_up_a_new_certificate_on_sighup() {
    let home = Home::new();
    let origin = Origin::new(Atlas::generate(2000), Duration::ZERO);
    home.stand_before(&origin).await;
    home.edit("services/maps.toml", "100ms", "0ms");
    let certify = || {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        home.write("replica.pem", &made.cert.pem());
        home.write("replica.key", &made.signing_key.serialize_pem());
    };
    certify();
    let replica = home.start("replica --tls-cert replica.pem --tls-key replica.key");
    let client = origin_demo::load::client().unwrap();
    assert!(client.get(replica.url("listen") + "/healthz").send().await.is_err());

    certify();
    let hang_up = format!("kill -HUP {}", replica.0.id());
    assert!(Command::new("sh").args(["-c", &hang_up]).status().unwrap().success());
    let url = replica.url("listen").replace("http:", "https:");
    let root = home.start(&format!(
        "router --service services/maps.toml --epoch 100ms --replica {url} --origin-ca replica.pem"
    ));
    let mut panning = Panning::new((48.9, 2.4), 1.0, 0.5, 0);
    until("an answer from the replica server", async || {
        let request = client.post(root.url("listen") + "/maps");
        let reply = request.body(soap::find_places(panning.next_area())).send().await.unwrap();
        reply.headers()["cache-status"].to_str().unwrap().ends_with("detail=replica-server")
    })
    .await;
}

#[test]
fn every_shipped_definition_passes_check() {
    let home = Home::new();
    for file in home.0.path().join("services").read_dir().unwrap() {
        let said =
            home.run(&format!("check services/{}", file.unwrap().file_name().display())).unwrap();
        assert!(said.contains(": ok\n"), "{said}");
    }
}

#[test]
fn explain_shows_the_mapping_or_the_reason_for_forwarding() {
    let home = Home::new();
    let find = |north| soap::find_places(Area { south: 48.0, west: 2.0, north, east: 3.0 });
    for (request, expected) in [
        (find(49.0), "operation  FindPlaces\nregion     lat=48..49,lon=2..3\nvariant    "),
        (find(49.0), "cell       0320002,"),
        (format!("POST /maps HTTP/1.1\nCookie: a=1\n\n{}", find(49.0)), "carries credentials"),
        (find(47.0), "forwarded  empty-range: the range of `lat` is reversed"),
        (soap::request("RenamePlace", &[]), "it invalidates the whole service"),
        ("http://localhost/maps?wsdl\n".to_owned(), "forwarded  no-operation"),
    ] {
        home.write("request", &request);
        let said = home.run("explain services/maps.toml request").unwrap();
        assert!(said.contains(expected), "{said}");
    }
}

#[test]
fn mistakes_are_reported_with_file_line_and_remedy() {
    let home = Home::new();
    home.edit("services/places.toml", "ttl =", "tll =");
    home.edit("stylesheets/centre.xsl", "<range ", r#"<xsl:call-template name="around"/><range "#);
    home.write("around.xml", &soap::request("PlacesAround", &[]));
    home.write("typo.toml", "name = 'a'\nepok = '1s'");
    home.write("unit.toml", "\nepoch = 5");
    for (line, expected) in [
        (
            "check services/places.toml",
            "services/places.toml:5: unknown field `tll`, expected one of",
        ),
        ("check missing.toml", "missing.toml: cannot read it"),
        ("explain services/maps.toml around.xml", "the stylesheet failed"),
        ("router --config typo.toml", "typo.toml:2: there is no setting \"epok\""),
        ("router --config unit.toml", "unit.toml:2: invalid value '5'"),
        ("status", "set CELLWAY_TOKEN"),
    ] {
        let said = home.run(line).unwrap_err();
        assert!(said.contains(expected), "{line}: {said}");
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_router_survives_sigkill_reloads_on_sighup_and_drains_on_sigterm() {
    let home = Home::new();
    let origin = Origin::new(Atlas::generate(2000), Duration::ZERO);
    home.stand_before(&origin).await;
    home.edit("services/maps.toml", "\"100ms\"", "'0ms'\nplacement.ramp_epochs = 100000");
    let find = async |router: &Server| {
        let area = Area::around(48.8, 2.3, 0.5, 0.5);
        let client = origin_demo::load::client().unwrap();
        let request = client.post(router.url("listen") + "/maps").body(soap::find_places(area));
        let reply = request.header("content-type", "text/xml").send().await.unwrap();
        let status = reply.headers()["cache-status"].to_str().unwrap().to_owned();
        assert_eq!(reply.text().await.unwrap(), origin.would_find(area));
        status
    };
    let signal = |name: &str, router: &Server| {
        let line = format!("kill -{name} {}", router.0.id());
        assert!(Command::new("sh").args(["-c", &line]).status().unwrap().success());
    };

    let line = "router --service services/maps.toml --epoch 100ms --data data";
    let router = home.start(line);
    until("a replica on disk", async || {
        find(&router).await;
        let index = std::fs::read(home.0.path().join("data/routers/router/index"));
        String::from_utf8_lossy(&index.unwrap_or_default()).contains("replicas/")
    })
    .await;
    drop(router);
    let mut router = home.start(line);
    let calls = origin.calls();
    assert!(find(&router).await.ends_with("detail=replica"));
    assert_eq!(origin.calls(), calls);

    home.edit("services/maps.toml", "'0ms'", "'7ms'");
    signal("HUP", &router);
    let status = format!("status --data data --admin {}", router.url("admin"));
    until("the new target", async || home.run(&status).unwrap().contains("target 7 ms")).await;
    signal("TERM", &router);
    assert!(router.0.wait().unwrap().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leafs_value_is_soon_served_at_another_and_is_missing_once_its_owner_is_killed() {
    let home = Home::new();
    let root = home.start("router --name root --epoch 1s");
    let [a, b] = ["a", "b"].map(|name| {
        home.start(&format!("router --name {name} --epoch 1s --parent {}", root.url("mesh")))
    });
    let put = format!("--admin {}", a.url("admin"));
    let get = format!("measure get a/load --within 2 --json --admin {}", b.url("admin"));
    assert_eq!(home.run(&format!("measure put load -1 {put}")).unwrap(), "published a/load\n");
    until("the link", async || home.run(&get).is_ok()).await;

    let mut value = -1.0;
    let mut nearby = 0;
    until("twenty nearby answers", async || {
        // An update may still be on its way, and then the interval is that of the value before.
        let before = value;
        value += 0.25;
        home.run(&format!("measure put load {value} {put}")).unwrap();
        let found =
            serde_json::from_str::<Value>(&home.run(&get).unwrap()).unwrap()["measurements"][0]
                .take();
        let [low, high] = ["low", "high"].map(|end| found[end].as_f64().unwrap());
        assert!(
            high - low <= 4.0 && [before, value].iter().any(|it| (low..=high).contains(it)),
            "{value}: {found}"
        );
        nearby += u32::from(found["served_by"] != "a");
        nearby == 20
    })
    .await;

    drop(a);
    until("it is missing", async || home.run(&get).is_err_and(|said| said.contains("missing")))
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn twelve_routers_with_one_address_each_form_a_tree_that_outlives_a_third_of_them() {
    let home = Home::new();
    let origin = Origin::new(Atlas::generate(2000), Duration::ZERO);
    home.stand_before(&origin).await;
    let mut routers =
        vec![home.start("router --name root --threads 1 --service services/maps.toml")];
    for number in 1..12 {
        routers.push(home.start(&format!(
            "router --name site{number} --threads 1 --join {}",
            routers[number / 2].url("mesh")
        )));
    }
    let client = origin_demo::load::client().unwrap();
    let mut panning = Panning::new((20.0, 0.0), 60.0, 2.0, 0);
    let mut all_serve = async |routers: &[Server]| {
        let mut served = 0;
        for router in routers {
            let area = panning.next_area();
            let reply = client
                .post(router.url("listen") + "/maps")
                .body(soap::find_places(area))
                .send()
                .await
                .unwrap();
            if reply.status() == 200 {
                assert_eq!(reply.text().await.unwrap(), origin.would_find(area));
                served += 1;
            }
        }
        served == routers.len()
    };
    let children = |router: &Server| home.status(router)["children"].as_array().unwrap().len();
    until("a tree with branches", async || {
        all_serve(&routers).await
            && routers.iter().map(children).sum::<usize>() == 11
            && children(&routers[0]) < 8
    })
    .await;

    // Those with the most children die.
    routers[1..].sort_by_cached_key(children);
    routers.truncate(8);
    until("the rest serve", async || all_serve(&routers).await).await;
    let invalidate = format!("invalidate maps --admin {}", routers[7].url("admin"));
    until("an invalidation reaches all", async || {
        let said = String::from_utf8(home.command(&invalidate).output().unwrap().stdout).unwrap();
        said.split(", ").count() == 8
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_observing_router_holds_nothing_and_analyze_says_what_it_could_have() {
    let home = Home::new();
    let origin = Origin::new(Atlas::generate(2000), Duration::ZERO);
    home.stand_before(&origin).await;
    let router = home.start("router --observe --service services/maps.toml");
    let client = origin_demo::load::client().unwrap();
    for side in [2.0, 1.5, 1.0, 0.5] {
        let request = client
            .post(router.url("listen") + "/maps")
            .body(soap::find_places(Area::around(48.8, 2.3, side, side)));
        assert_eq!(request.send().await.unwrap().status(), 200);
    }
    assert_eq!(origin.calls(), 4);
    let said =
        home.run(&format!("analyze services/maps.toml --admin {}", router.url("admin"))).unwrap();
    assert!(
        said.contains("4 reads") && said.contains("75.0%") && said.contains("127.0.0.0/24"),
        "{said}"
    );

    home.write("posts.log", r#"::1 - - [20/Dec/2026:08:00:00 +0000] "POST /maps HTTP/1.1" 200 9"#);
    assert!(home.run("analyze services/maps.toml posts.log").unwrap_err().contains("--observe"));
}

#[test]
fn analyze_counts_every_line_of_a_long_log_and_names_the_first_bad_one() {
    let home = Home::new();
    home.write(
        "it.toml",
        "name = 'it'\norigin = 'http://127.0.0.1:1'\npath = '/'\n\
         dimension = [{ name = 'x', min = 0, max = 9999 }]\n\
         [[operation]]\nname = 'Find'\nwhen = 'param:to'\n\
         region.x = { low = 'param:from', high = 'param:to' }\n\
         records = { each = 'json:$[*]', at.x = 'json:@.x' }",
    );
    let line = |side: usize| {
        let target = format!("/?from=0&to={side}");
        format!(
            "::1 - - [20/Dec/2026:08:00:00 +0000] \"GET {target} HTTP/1.1\" 200 9 {}\n",
            "-".repeat(900)
        )
    };
    let shrinking: String = (1..=2500).rev().map(line).collect();
    home.write("long.log", &format!("{shrinking}{}\n{}", "?".repeat(200_000), line(1)));
    let said = home.run("analyze it.toml long.log --json --budgets 8GiB,4GiB,10KB,1GiB").unwrap();
    let report: Value = serde_json::from_str(&said).unwrap();
    assert_eq!(
        [&report["lines"], &report["reads"], &report["first_unreadable_line"]],
        [2502, 2501, 2501]
    );
    assert_eq!(report["budgets"][0]["budget_bytes"], 8u64 << 30);
    assert_eq!(report["budgets"][0]["offload"], 2500.0 / 2501.0);

    let said = home.run("analyze it.toml long.log --html ./long.log").unwrap_err();
    assert!(said.contains("would overwrite"), "{said}");

    let relayed = line(1).replace(" 200 9 ", " 304 0 ").replace('\n', " \"192.0.2.7, 10.0.0.1\"\n");
    home.write("relayed.log", &relayed);
    let said = home.run("analyze it.toml relayed.log relayed.log").unwrap();
    for part in ["misses: 2 reads", "a guess", "192.0.2.0/24"] {
        assert!(said.contains(part), "{said}");
    }

    home.write("old-mac.log", &line(1).repeat(3).replace('\n', "\r"));
    assert!(home.run("analyze it.toml old-mac.log").unwrap_err().contains("line 1 cannot"));
}

/// Sends 400 reads through a real router with every default, and returns the origin's calls and
/// records as shares of those with no proxy. The allowance is left in.
async fn cost_of(is_sliceable: bool, query: impl Fn(u64) -> (u64, u64)) -> (f64, f64) {
    let sent = Arc::new(std::sync::Mutex::new(Vec::new()));
    let seen = sent.clone();
    let list = move |low: f64, high: f64| {
        let records: Vec<_> =
            (low.ceil() as u64..=high as u64).map(|x| json!({ "x": x })).collect();
        // Nothing tells the router how this follows from the query.
        let check = if is_sliceable { 0.0 } else { low * high };
        (records.len(), json!({ "check": check, "items": records }).to_string())
    };
    let find = move |axum::extract::Path((_, low, high)): axum::extract::Path<(u64, f64, f64)>| async move {
        let (count, reply) = list(low, high);
        seen.lock().unwrap().push(count);
        tokio::time::sleep(Duration::from_micros(2000 + 20 * count as u64)).await;
        reply
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = listener.local_addr().unwrap();
    let routes = axum::Router::new().route("/{layer}/{low}/{high}", axum::routing::get(find));
    tokio::spawn(async { axum::serve(listener, routes).await });

    let home = Home::new();
    let definition = format!(
        "name = 'line'\norigin = 'http://{origin}'\npath = '/'\n\
         dimension = [{{ name = 'x', min = 0, max = 1e9 }}]\n\
         [[operation]]\nname = 'Find'\nwhen = 'path:3'\n\
         region.x = {{ low = 'path:2', high = 'path:3' }}\n\
         records = {{ each = 'json:$.items[*]', id = 'json:@.x', order = 'x', at.x = 'json:@.x' }}"
    );
    home.write("line.toml", &definition);
    let router = home.start("router --service line.toml");
    let client = origin_demo::load::client().unwrap();
    for number in 0..400 {
        let (layer, low) = query(number);
        // These have 50 records on average.
        let high = low + 45 + number % 9;
        let url = format!("{}/{layer}/{low}/{high}", router.url("listen"));
        let reply = client.get(url).send().await.unwrap().text().await.unwrap();
        assert_eq!(reply, list(low as f64, high as f64).1);
    }
    let sent = sent.lock().unwrap();
    (sent.len() as f64 / 400.0, sent.iter().sum::<usize>() as f64 / (400.0 * 50.0))
}

#[tokio::test]
async fn workloads_that_no_cache_can_help_cost_the_origin_little_more_than_with_no_proxy() {
    let scatter = |number: u64| number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 35;
    let no_locality = cost_of(true, |number| (0, scatter(number))).await;
    let unsliceable = cost_of(false, |number| (0, scatter(number) % 5000)).await;
    for (calls, records) in [no_locality, unsliceable] {
        assert!(calls <= 1.15 && records <= 1.15, "{no_locality:?} {unsliceable:?}");
    }
    // Each of these goes away just as its probes are sent, so they use up the allowance.
    let (calls, _) = cost_of(true, |number| (number / 8, number % 8 * 3)).await;
    assert!(calls <= 1.15 + 64.0 / 400.0, "{calls}");
}
