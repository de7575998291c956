//! What is stored, for which requests, and what takes it away.

use super::*;

#[test]
fn a_response_needs_something_that_allows_storing_3() {
    let modified = format!("last-modified: {}", date(-1000));
    assert_reused(
        true,
        &[
            FRESH,
            "200 | cache-control: s-maxage=60",
            &format!("200 | expires: {}", date(60)),
            &format!("200 | {modified}"),
            &format!("599 | cache-control: public | {modified}"),
            "500 | cache-control: max-age=60",
        ],
    );
    assert_reused(false, &["200", &format!("302 | {modified}"), &format!("500 | {modified}")]);
}

#[test]
fn statuses_that_are_not_final_or_not_understood_are_not_stored_3() {
    for status in [103, 206, 304, 412, 416, 429] {
        assert_reused(false, &[&format!("{status} | cache-control: max-age=60")]);
    }
}

#[test]
fn every_field_is_kept_but_those_of_one_hop_3_1() {
    let hops = [
        "x-hop",
        "connection",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authentication-info",
        "proxy-authorization",
        "upgrade",
    ];
    let fields = hops.map(|name| format!("{name}: x-hop")).join(" | ");
    let got =
        World::with(&format!("{FRESH} | x-new: 1 | x-new: 2 | {fields}")).ask("GET /", "down");
    assert_eq!(got.headers.get_all("x-new").iter().collect::<Vec<_>>(), ["1", "2"]);
    assert!(hops.iter().all(|&name| !got.headers.contains_key(name)), "{got:?}");
}

#[test]
fn a_response_to_an_authorized_request_is_reused_only_if_it_says_so_3_5() {
    for (directives, is_reused) in [
        ("max-age=60", false),
        ("max-age=60, public", true),
        ("s-maxage=60", true),
        ("max-age=60, must-revalidate", true),
    ] {
        let mut world = World::new();
        world.ask("GET / | authorization: mine", &format!("200 | cache-control: {directives}"));
        assert_eq!(world.hits("GET / | authorization: mine"), is_reused, "{directives}");
        assert_eq!(world.hits("GET /"), is_reused && !directives.contains("must"), "{directives}");
    }
}

#[test]
fn a_response_answers_its_own_target_and_a_head_never_answers_a_get_4() {
    let mut world = World::new();
    world.ask("GET /a?b", FRESH);
    world.ask("HEAD /c", FRESH);
    assert!(world.hits("GET /a?b") && world.hits("HEAD /a?b"));
    assert!(["GET /a", "GET /a?c", "GET /A?b", "GET /c"].iter().all(|other| !world.hits(other)));
    world.rules.service = "another".into();
    assert!(!world.hits("GET /a?b"));
}

#[test]
fn of_several_that_fit_the_most_recent_by_date_answers_4_and_4_1() {
    let mut world = World::new().after(20);
    world.ask("GET / | a: 1 | b: 1", &format!("{FRESH} | vary: a | date: {}", date(20)));
    world.ask("GET / | a: 2 | b: 2", &format!("{FRESH} | vary: b | date: {}", date(10)));
    assert_eq!(world.ask("GET / | a: 1 | b: 2", "down").body, "body 1");
}

#[test]
fn every_field_named_by_vary_must_match_and_absent_matches_only_absent_4_1() {
    let mut world = World::new();
    world.ask(
        "GET / | a: 1, 2 | accept-language: en, DE",
        &format!("{FRESH} | vary: A, b | vary: accept-language"),
    );
    assert!(world.hits("GET / | a: 1 | a: 2 | accept-language: en,de | other: 1"));
    for headers in
        ["a: 2, 1 | accept-language: en, de", "a: 1, 2", "a: 1, 2 | accept-language: en, de | b:"]
    {
        assert!(!world.hits(&format!("GET / | {headers}")), "{headers}");
    }
    assert_reused(
        false,
        &[&format!("{FRESH} | vary: *"), &format!("{FRESH} | vary: a | vary: b, *")],
    );
}

#[test]
fn an_unsafe_request_that_succeeds_invalidates_its_target_4_4() {
    for (method, status, stays) in [
        ("POST", "200", false),
        ("PUT", "303", false),
        ("DELETE", "204", false),
        ("FROB", "200", false),
        ("POST", "500", true),
    ] {
        let mut world = World::with(FRESH);
        world.ask(&format!("{method} /"), status);
        assert_eq!(world.hits("GET /"), stays, "{method} {status}");
    }
}

#[test]
fn an_invalidation_takes_every_variant_4_4() {
    let mut world = World::new();
    let requests = ["GET / | a: 1", "GET / | a: 2"];
    requests.iter().for_each(|request| _ = world.ask(request, &format!("{FRESH} | vary: a")));
    assert!(requests.iter().all(|request| world.hits(request)));
    world.ask("PUT / | a: 1", "204");
    assert!(requests.iter().all(|request| !world.hits(request)));
}

#[test]
fn it_also_invalidates_the_locations_it_names_but_never_another_origins_4_4() {
    for (named, stays) in [
        ("location: /", false),
        ("content-location: ..", false),
        ("location: http://origin/", false),
        ("location: http://other/", true),
        ("content-location: //other/", true),
        ("location: ftp://origin/", true),
        ("location: urn:a?b=//origin/", true),
    ] {
        let mut world = World::with(FRESH);
        world.ask("POST /a/b", &format!("201 | {named}"));
        assert_eq!(world.hits("GET /"), stays, "{named}");
    }
}

#[test]
fn a_response_that_an_invalidation_overtook_is_not_stored() {
    let mut world = World::new();
    let none = HeaderMap::new();
    let fresh = message(FRESH).1;
    let request = Request {
        rules: &world.rules,
        method: &Method::GET,
        target: "/",
        headers: &none,
        credentials: None,
    };
    let Lookup::Miss(fetch) = world.cache.look_up(request, world.now()) else {
        panic!("it is empty")
    };
    world.cache.clear(Some("it"));
    let head =
        Head { status: StatusCode::OK, headers: &fresh, held_for: Duration::ZERO, may_keep: true };
    if let Received::Pass(Some(storing)) = world.cache.received(&fetch, request, head, world.now())
    {
        world.cache.store(storing, b"old");
    }
    assert!(!world.hits("GET /"));
}

#[test]
fn nothing_is_stored_for_a_request_that_says_no_store_5_2_1_5() {
    let mut world = World::new();
    world.ask("GET / | cache-control: no-store", FRESH);
    assert!(!world.hits("GET /"));
}

#[test]
fn must_understand_outranks_no_store_for_known_statuses_only_5_2_2_3() {
    assert_reused(true, &["200 | cache-control: max-age=60, no-store, must-understand"]);
    assert_reused(false, &["599 | cache-control: max-age=60, must-understand"]);
}

#[test]
fn no_store_and_private_are_not_stored_5_2_2_5_and_5_2_2_7() {
    for directives in ["no-store", "No-Store, public", "private", "s-maxage=60, private"] {
        let mut world = World::with(&format!("{TAGGED} | cache-control: {directives}"));
        assert_eq!(world.ask("GET /", "down").sent, Some(HeaderMap::new()), "{directives}");
    }
}

#[test]
fn fields_named_by_private_or_no_cache_are_left_out_5_2_2_4_and_5_2_2_7() {
    let mut world =
        World::with(&format!("{FRESH}, private=\"a, b\", no-cache=c | a: 1 | b: 1 | c: 1 | d: 1"));
    let headers = world.ask("GET /", "down").headers;
    assert_eq!(
        ["a", "b", "c", "d"].map(|name| headers.contains_key(name)),
        [false, false, false, true]
    );
}

#[test]
fn unknown_directives_are_ignored_even_with_known_ones_quoted_inside_5_2_3() {
    assert_reused(true, &[&format!("{FRESH}, novel, other=\"x, no-store\"")]);
    assert_reused(false, &["200 | cache-control: other=\"x, max-age=60\""]);
}

#[test]
fn cookies_keep_responses_apart_unless_they_are_marked_as_shared() {
    let mut world = World::new();
    world.ask("GET / | cookie: ann", FRESH);
    assert!(
        world.hits("GET / | cookie: ann")
            && !world.hits("GET / | cookie: bob")
            && !world.hits("GET /")
    );
    assert_reused(false, &[&format!("{FRESH} | set-cookie: ann")]);
    assert!(World::with(&format!("{FRESH}, public")).hits("GET / | cookie: bob"));
}

#[test]
fn it_stays_within_its_budget() {
    let mut world = World::new();
    world.cache.set_budget(20_000);
    (0..200).for_each(|number| _ = world.ask(&format!("GET /{number}"), FRESH));
    assert!((10_000..=20_000).contains(&world.cache.bytes()), "{}", world.cache.bytes());
}
