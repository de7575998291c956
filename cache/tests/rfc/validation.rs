//! Conditional requests, sent and received, and what their responses do to what is stored.

use super::*;

#[test]
fn a_304_updates_every_field_but_the_length_and_those_of_one_hop_3_2_and_4_3_4() {
    let mut world =
        World::with(&format!("{TAGGED} | content-length: 6 | old: 1 | both: 1 | both: 2"))
            .after(60);
    world.ask(
        "GET /",
        "304 | etag: \"a\" | cache-control: max-age=100 | content-length: 0 | \
         both: 3 | new: 1 | keep-alive: 1",
    );
    let got = world.after(99).ask("GET /", "down");
    assert_eq!((&*got.body, &got.sent), ("body 1", &None));
    let values = |name| {
        got.headers.get_all(name).iter().map(|value| value.to_str().unwrap()).collect::<String>()
    };
    assert_eq!(
        ["content-length", "old", "both", "new", "keep-alive", "age"].map(values),
        ["6", "1", "3", "1", "", "99"]
    );
}

#[test]
fn validation_sends_the_stored_validators_and_the_fields_that_it_varies_by_4_3_1() {
    let mut world = World::new();
    world.ask("GET / | a: 1", &format!("{TAGGED} | vary: a | last-modified: {}", date(-5)));
    let sent = world.after(60).ask("GET / | a: 1 | if-none-match: \"theirs\"", "304").sent.unwrap();
    assert_eq!(
        sent,
        message(&format!("GET | a: 1 | if-none-match: \"a\" | if-modified-since: {}", date(-5))).1
    );
}

#[test]
fn a_clients_conditions_are_evaluated_against_what_is_stored_4_3_2() {
    let since = |seconds| format!("if-modified-since: {}", date(seconds));
    for (conditions, status) in [
        ("if-none-match: \"x\", W/\"a\"".to_owned(), 304),
        ("if-none-match: *".to_owned(), 304),
        ("if-none-match: \"x\"".to_owned(), 200),
        (since(-5), 304),
        (since(-6), 200),
        (format!("if-none-match: \"x\" | {}", since(0)), 200),
    ] {
        let got = World::with(&format!("{TAGGED} | last-modified: {}", date(-5)))
            .ask(&format!("GET / | {conditions}"), "down");
        assert_eq!(
            (got.status, got.body.is_empty(), got.sent),
            (status, status == 304, None),
            "{conditions}"
        );
        assert_eq!(got.headers["etag"], "\"a\"");
    }
    assert_eq!(World::with(FRESH).ask(&format!("GET / | {}", since(0)), "down").status, 304);
}

#[test]
fn conditions_that_are_the_origins_or_have_nothing_to_apply_to_go_on_unchanged_4_3_2() {
    let unmodified = format!("GET / | if-unmodified-since: {}", date(0));
    for request in ["GET / | if-match: \"x\"", &unmodified, "GET /other | if-none-match: *"] {
        let got = World::with(TAGGED).ask(request, "412");
        assert_eq!((got.status, got.sent), (412, Some(message(request).1)));
    }
}

#[test]
fn a_304_for_the_caches_own_tag_gives_a_client_with_another_the_whole_response_4_3_2() {
    let got =
        World::with(TAGGED).after(60).ask("GET / | if-none-match: \"x\"", "304 | etag: \"a\"");
    assert_eq!((got.status, &*got.body), (200, "body 1"));
}

#[test]
fn a_full_response_to_a_validation_answers_and_takes_the_old_ones_place_4_3_3() {
    let mut world = World::with(TAGGED).after(60);
    assert_eq!(world.ask("GET /", FRESH).body, "body 2");
    assert_eq!(world.ask("GET /", "down").body, "body 2");
    world.ask("GET / | cache-control: no-cache", "404");
    assert!(!world.hits("GET /"));
}

#[test]
fn a_304_with_another_validator_updates_nothing_4_3_4() {
    let mut world = World::with(TAGGED).after(60);
    let got = world.ask("GET /", "304 | etag: \"b\" | cache-control: max-age=60");
    assert_eq!((&*got.body, got.sent), ("again", None));
    assert!(!world.hits("GET /"));
}

#[test]
fn a_304_with_a_strong_tag_updates_nothing_that_lacks_it_4_3_4() {
    let modified = format!("last-modified: {}", date(-5));
    for own in ["other: 1", "etag: W/\"a\""] {
        let mut world = World::with(&format!("{FRESH} | {modified} | {own}")).after(60);
        let got = world.ask("GET /", &format!("304 | etag: \"a\" | {modified}"));
        assert_eq!(got.body, "again", "{own}");
        assert!(!world.hits("GET /"), "{own}");
    }
}

#[test]
fn a_304_updates_every_fitting_response_with_its_strong_tag_4_3_4() {
    for (tag, is_updated) in [("\"a\"", true), ("W/\"a\"", false)] {
        let mut world = World::new();
        world.ask("GET / | a: 1", &format!("{TAGGED} | vary: a"));
        world.ask("GET / | b: 1", &format!("{TAGGED} | vary: b"));
        world.ask(
            "GET / | a: 1 | b: 1 | cache-control: no-cache",
            &format!("304 | etag: {tag} | new: 1"),
        );
        let updated = ["GET / | a: 1", "GET / | b: 1"]
            .map(|request| world.ask(request, "down").headers.contains_key("new"));
        assert_eq!(updated, [is_updated, true], "{tag}");
    }
}

#[test]
fn a_304_to_a_clients_own_condition_updates_what_it_confirms_4_3_4() {
    let since = |seconds| format!("GET / | if-modified-since: {}", date(seconds));
    for (stored, request, response, is_updated) in [
        (TAGGED, "HEAD / | if-none-match: \"a\"", "304 | etag: \"a\"", true),
        (TAGGED, "HEAD / | if-none-match: \"a\"", "304 | etag: W/\"a\"", true),
        (TAGGED, "HEAD / | if-none-match: \"b\"", "304 | etag: \"b\"", false),
        (TAGGED, "HEAD / | if-none-match: \"b\"", "304", false),
        (FRESH, &since(0), "304", true),
        (FRESH, &since(30), "304", false),
        (FRESH, "GET / | if-none-match: \"b\"", "304", false),
    ] {
        let mut world = World::with(stored).after(60);
        assert_eq!(world.ask(request, response).status, 304);
        assert_eq!(world.hits("GET /"), is_updated, "{request}, {response}");
    }
}

#[test]
fn a_304_that_forbids_storing_ends_the_stored_response_4_3_4_and_5_2_2() {
    for wishes in ["no-cache", "no-cache, no-store"] {
        for directive in ["no-store", "private"] {
            let mut world = World::with(TAGGED);
            let got = world.ask(
                &format!("GET / | cache-control: {wishes}"),
                &format!("304 | cache-control: max-age=60, {directive}"),
            );
            assert_eq!(got.body, "body 1");
            assert!(!world.hits("GET /"), "{wishes}; {directive}");
        }
    }
}

#[test]
fn a_304_adds_no_field_that_may_not_be_stored_3_2_and_5_2_1_5() {
    for (request, fields, name) in [
        ("GET /", "proxy-authenticate: 1", "proxy-authenticate"),
        ("GET /", "cache-control: max-age=60, private=a | a: 1", "a"),
        ("GET / | cache-control: no-store", "a: 1", "a"),
    ] {
        let mut world = World::with(TAGGED).after(60);
        world.ask(request, &format!("304 | {fields}"));
        let got = world.ask("GET / | cache-control: max-stale", "down");
        assert!(!got.headers.contains_key(name), "{fields}");
    }
}

#[test]
fn directives_pass_through_a_validation_both_ways_5_2() {
    let got = World::with(TAGGED)
        .after(60)
        .ask("GET / | cache-control: novel=1", "304 | cache-control: max-age=5, other");
    assert_eq!(got.sent.unwrap()["cache-control"], "novel=1");
    assert_eq!(got.headers["cache-control"], "max-age=5, other");
}

#[test]
fn a_head_response_freshens_what_agrees_with_it_and_outdates_what_does_not_4_3_5() {
    for (fields, is_same) in [
        ("etag: \"a\" | content-length: 6", true),
        ("etag: \"b\"", false),
        ("content-length: 7", false),
    ] {
        let mut world = World::with(TAGGED).after(60);
        world.ask("HEAD /", &format!("{FRESH} | new: 1 | {fields}"));
        let got = world.ask("GET / | cache-control: max-stale", "down");
        assert_eq!(
            (got.status == 200, got.headers.contains_key("new")),
            (is_same, is_same),
            "{fields}"
        );
    }
}

#[test]
fn a_cookie_that_comes_with_a_304_is_for_that_client_alone() {
    let mut world = World::with(&format!("{TAGGED} | cache-control: public")).after(60);
    assert_eq!(
        world.ask("GET / | cookie: ann", "304 | set-cookie: ann").headers["set-cookie"],
        "ann"
    );
    let next = world.ask("GET / | cookie: bob", "down");
    assert_eq!((next.status, next.headers.get("set-cookie")), (200, None));
}
