//! `cellway learn` writes a definition from recorded calls, and that definition is true.

use std::time::Duration;

use cellway_mapping::{Definition, Mapped};
use cellway_replica::{Fetched, Lookup, Store, Wanted};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use super::family::{Generated, TICKS};
use super::*;

const NEW_RANGES: usize = 60;

/// The HAR file that a browser would save for these calls.
fn capture(server: &Server, calls: impl IntoIterator<Item = (Request, Reply)>) -> String {
    let fields = |headers: &http::HeaderMap| -> Vec<Value> {
        headers
            .iter()
            .map(|(name, value)| json!({"name": name.as_str(), "value": value.to_str().unwrap()}))
            .collect()
    };
    let entry = |(request, reply): (Request, Reply)| {
        json!({
            "request": {
                "method": request.method.as_str(),
                "url": format!("{}{}", server.url, request.target),
                "headers": fields(&request.headers),
                "postData": {"text": String::from_utf8_lossy(&request.body)},
            },
            "response": {
                "status": reply.status.as_u16(),
                "headers": fields(&reply.headers),
                "content": {"text": String::from_utf8_lossy(&reply.body)},
            },
        })
    };
    json!({"log": {"entries": calls.into_iter().map(entry).collect::<Vec<_>>()}}).to_string()
}

/// A shell in which `calls.har` has these requests, as `origin` answers them.
fn recorded(
    origin: impl Fn(&Request) -> Reply + Clone + Send + Sync + 'static,
    requests: impl IntoIterator<Item = Request>,
) -> (Server, Shell) {
    let server = Server::start(origin.clone());
    let shell = Shell::new();
    shell.write(
        "calls.har",
        &capture(&server, requests.into_iter().map(|it| (it.clone(), origin(&it)))),
    );
    (server, shell)
}

/// How many new ranges the definition learnt for one generated service answers, and how many of
/// those wrongly. It is taken on trust here, so no evidence can cover for it.
fn learn_and_try(seed: u64) -> (usize, usize) {
    let generated = Generated::new(seed);
    let mut random = StdRng::seed_from_u64(seed);
    let mut recorded_call = || {
        let ends = [(); 2]
            .map(|()| random.random_range(0..TICKS * 3 / 4))
            .map(|low| [low, low + random.random_range(3000..TICKS / 4)]);
        generated.request(&ends, random.random_range(0..4), &mut random)
    };
    let origin = generated.clone();
    let (_server, shell) = recorded(move |it| origin.answer(it), (0..40).map(|_| recorded_call()));
    let learnt = shell.run(&format!(
        "learn calls.har{}",
        generated.read().map_or(String::new(), |it| format!(" --read {it}"))
    ));
    let service = Definition::new("learnt", &learnt.stdout)
        .compile()
        .unwrap_or_else(|why| panic!("seed {seed}: {why} {learnt:?}"));

    let store = Store::new(1 << 30);
    let mut ask = |ends: &[[i64; 2]], threshold| {
        let request =
            generated.request(ends, threshold, &mut StdRng::seed_from_u64(random.random()));
        let direct = generated.answer(&request);
        let Mapped::Read(query) = service.map(&request) else { return None };
        if let Lookup::Hit(answer) =
            store.look_up(Wanted::new(&service.name, &query, Duration::ZERO))
        {
            return Some(Generated::comparable(&answer.reply) == Generated::comparable(&direct));
        }
        let fetched = Fetched::at(&service.name, store.ticket(), Duration::ZERO, service.ttl);
        _ = service.divide(&query, &direct).map(|records| store.keep(fetched, records.into()));
        None
    };
    // The first of these is over any cap, and the others have to be joined.
    for low in [[0, TICKS], [0, TICKS * 2 / 5], [TICKS / 3, TICKS * 3 / 4], [TICKS * 2 / 3, TICKS]]
    {
        ask(&[low.map(|it| it + low[0].signum()), [0, TICKS - low[0] % 7]], 0);
    }
    ask(&[[7, 20_000], [9, 50_000]], 0);
    // Each new range has a record on every end, and a few have a threshold that bites.
    let new_range = |number: usize| {
        let [a, b] = [0, 450].map(|it| generated.position(1 + it + 7 * number as i64));
        let ends: Vec<_> = a.iter().zip(&b).map(|(a, b)| [*a.min(b), *a.max(b)]).collect();
        ask(&ends, if number.is_multiple_of(15) { 300 } else { 0 })
    };
    let answers: Vec<_> = (0..NEW_RANGES).filter_map(new_range).collect();
    let wrong = answers.iter().filter(|is_right| !**is_right).count();
    if wrong > 0 || 2 * answers.len() < NEW_RANGES {
        println!(
            "seed {seed}: {} answered, {wrong} wrongly\n{generated:?}\n{}{}",
            answers.len(),
            learnt.stderr,
            learnt.stdout
        );
    }
    (answers.len(), wrong)
}

/// `SEEDS=0..200` tries more of them.
#[test]
fn nine_in_ten_of_a_family_of_services_are_learnt_and_none_wrongly() {
    let seeds = std::env::var("SEEDS").unwrap_or("0..18".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    let results: Vec<_> =
        (first.parse().unwrap()..end.parse().unwrap()).map(learn_and_try).collect();
    let learnt = results.iter().filter(|(answered, _)| 2 * answered >= NEW_RANGES).count();
    println!("{learnt} of {} services were learnt", results.len());
    assert!(results.iter().all(|(_, wrong)| *wrong == 0), "{results:?}");
    assert!(10 * learnt >= 9 * results.len(), "{results:?}");
}

fn get(target: &str) -> Request {
    Request {
        method: http::Method::GET,
        target: target.parse().unwrap(),
        headers: Default::default(),
        body: "".into(),
    }
}

fn post(body: String) -> Request {
    let headers = [(http::header::CONTENT_TYPE, "text/xml".parse().unwrap())].into_iter().collect();
    Request { method: http::Method::POST, headers, body: body.into(), ..get("/soap11") }
}

/// Thirty boxes among the mocks' towns, as south, west, north and east.
fn boxes() -> impl Iterator<Item = [f64; 4]> {
    (0..30).map(|it| {
        [480 + it % 11, 10 + it * 7 % 17, 485 + it % 11 + it % 4, 19 + it * 7 % 17]
            .map(|it| f64::from(it) / 10.0)
    })
}

fn find_places() -> impl Iterator<Item = Request> {
    boxes().map(|it| post(mocks::find_places_call("urn:example:places", it)))
}

#[test]
fn a_post_is_called_again_only_if_it_is_named_and_a_write_never_is() {
    let rename =
        |it: Request| post(str::from_utf8(&it.body).unwrap().replace("FindPlaces", "RenamePlace"));
    let (server, shell) = recorded(mocks::places, find_places().chain(find_places().map(rename)));

    shell.run("learn calls.har").expect_failure("give --read \"FindPlaces\"");
    shell.run("learn calls.har --read /soap11").expect_failure("names no operation in the capture");
    assert_eq!(server.calls(), 0);

    let learnt = shell.run("learn calls.har --read FindPlaces");
    learnt.expect_success("region.lat = { low = \"xpath://s:south\", high = \"xpath://s:north\" }");
    learnt.expect_success("when = \"xpath:/*/*/s:RenamePlace\"\nmethod = \"POST\"\nwrites = true");
    assert!(
        server
            .requests
            .lock()
            .iter()
            .all(|it| !String::from_utf8_lossy(&it.body).contains("Rename"))
    );
}

#[test]
fn a_cap_is_found_and_the_keys_for_private_replies_and_cookies_come_with_their_risks() {
    let origin = |request: &Request| {
        let mut reply = mocks::find_places(request, 100);
        reply.headers.insert("cache-control", "private, max-age=0".parse().unwrap());
        reply.headers.insert("set-cookie", "session=1".parse().unwrap());
        reply
    };
    let (_server, shell) = recorded(origin, find_places());
    let learnt = shell.run("learn calls.har --read FindPlaces");
    for words in [
        "\nlimit = 100",
        "\nignore_cache_control = true",
        "\nignore_headers = [\"set-cookie\"]",
        "at the risk that",
    ] {
        learnt.expect_success(words);
    }
}

#[test]
fn a_box_in_one_parameter_and_pages_are_learnt_from_gets_and_the_login_is_not_printed() {
    let request = |([south, west, north, east], number): ([f64; 4], usize)| {
        let page = format!("limit={}&offset=0", 200 + number % 3 * 100);
        let mut request = get(&format!("/towns?bbox={west},{south},{east},{north}&{page}"));
        request.headers.insert("authorization", "Bearer open-sesame".parse().unwrap());
        request
    };
    let origin = |request: &Request| {
        let target = request.target.as_str().replace("/towns", "/geo/collections/towns/items");
        let page: Value = serde_json::from_slice(&mocks::ogc_api(&get(&target)).body).unwrap();
        mocks::ok(
            "application/json",
            json!({"features": page["features"], "total": page["numberMatched"]}),
        )
    };
    let (_server, shell) = recorded(origin, boxes().zip(0..).map(request));
    let learnt = shell.run("learn calls.har");
    learnt.expect_success(
        "low = { from = \"param:bbox\", item = 2 }, high = { from = \"param:bbox\", item = 4 }",
    );
    learnt.expect_success("[operation.paging]\nlimit = \"param:limit\"\noffset = \"param:offset\"");
    learnt.expect_success("callers share nothing");
    assert!(!learnt.stdout.contains("sesame") && !learnt.stderr.contains("sesame"));
}

/// Readings every six hours through March 2024, asked for by dates. `last_hour` is how much of the
/// high date counts.
fn readings(last_hour: i32) -> impl Fn(&Request) -> Reply + Clone {
    move |request| {
        let query = url::form_urlencoded::parse(request.target.query().unwrap().as_bytes());
        let days = query.map(|(_, date)| date.parse::<jiff::civil::Date>().unwrap());
        let hours: Vec<_> = days
            .map(|it| it.duration_since(jiff::civil::date(2024, 3, 1)).as_hours() as i32)
            .collect();
        let found =
            (0..31 * 24).step_by(6).filter(|hour| (hours[0]..=hours[1] + last_hour).contains(hour));
        let rows = found
            .map(|hour| json!({"at": format!("2024-03-{:02} {:02}:00", hour / 24 + 1, hour % 24)}));
        mocks::ok("application/json", Value::from_iter(rows))
    }
}

#[test]
fn what_a_date_means_as_the_high_end_is_found_by_trial() {
    let requests = || {
        (1..21).map(|day| {
            get(&format!("/readings?a=2024-03-{day:02}&b=2024-03-{:02}", day + 2 + day % 7))
        })
    };
    for (last_hour, is_midnight, is_exclusive) in
        [(23, false, false), (0, true, false), (-1, false, true)]
    {
        let (_server, shell) = recorded(readings(last_hour), requests());
        let learnt = shell.run("learn calls.har");
        learnt.expect_success("format = \"date\"");
        assert_eq!(learnt.stdout.contains("high_date = \"midnight\""), is_midnight, "{learnt:?}");
        assert_eq!(learnt.stdout.contains("high_exclusive = true"), is_exclusive, "{learnt:?}");
    }
}

#[test]
fn a_value_that_cannot_be_explained_is_named_and_nothing_is_sliced() {
    let origin = |request: &Request| {
        let rows: Value = serde_json::from_slice(&readings(23)(request).body).unwrap();
        mocks::ok(
            "application/json",
            json!({"checksum": rows.to_string().len() * 31, "rows": rows}),
        )
    };
    let requests = (1..21).map(|day| {
        get(&format!("/readings?a=2024-03-{day:02}&b=2024-03-{:02}", day + 2 + day % 7))
    });
    let (_server, shell) = recorded(origin, requests);
    let learnt = shell.run("learn calls.har");
    learnt.expect_failure("What decides \"json:$.checksum\" was not found");
    assert!(!learnt.stdout.contains("region."));
}

#[test]
fn a_file_that_is_no_capture_gets_the_ways_to_make_one() {
    let shell = Shell::new();
    for (text, words) in [
        ("", "is not a HAR file"),
        ("<html>", "mitmdump"),
        (r#"{"log": {"entries": []}}"#, "no successful call"),
    ] {
        shell.write("calls.har", text);
        shell.run("learn calls.har").expect_failure(words);
    }
}

/// Events that overlap a range. One in fifty lasts for a while.
fn events(request: &Request) -> Reply {
    let query = url::form_urlencoded::parse(request.target.query().unwrap().as_bytes());
    let ends: Vec<i64> = query.map(|(_, it)| it.parse().unwrap()).collect();
    let all = (0..400).map(|id| [id * 100, id * 100 + if id % 50 == 25 { 12 } else { 0 }]);
    let found = all.filter(|[start, end]| *start <= ends[1] && ends[0] <= *end);
    mocks::ok(
        "application/json",
        Value::from_iter(found.map(|[start, end]| json!({"start": start, "end": end}))),
    )
}

fn event_requests() -> impl Iterator<Item = Request> {
    (0..30).map(|it| get(&format!("/events?a={}&b={}", it * 1000 + 50, it * 1100 + 2050)))
}

#[test]
fn periods_that_are_mostly_of_no_length_are_not_taken_for_points() {
    let (_server, shell) = recorded(events, event_requests());
    shell.run("learn calls.har").expect_failure("as periods are");
}

#[test]
fn a_delete_is_not_called_again_even_if_its_path_is_named() {
    let deletes = event_requests().map(|it| Request { method: http::Method::DELETE, ..it });
    let (server, shell) = recorded(events, event_requests().chain(deletes));
    shell
        .run("learn calls.har --read /events")
        .expect_success("method = \"DELETE\"\nwrites = true");
    assert!(server.requests.lock().iter().all(|it| it.method == "GET"));
}
