//! How long a response lasts, how old it is, and what requests and responses say about that.

use super::*;

#[test]
fn seconds_too_large_to_hold_count_as_two_to_the_31st_1_2_2() {
    let huge = "99999999999999999999999";
    assert_reused(true, &[&format!("200 | cache-control: max-age={huge} | age: 2147483000")]);
    assert_reused(false, &[&format!("200 | cache-control: max-age={huge} | age: {huge}")]);
}

#[test]
fn an_age_that_grows_past_two_to_the_31st_stays_there_1_2_2() {
    let mut world = World::with(&format!("{FRESH} | age: 2147483648")).after(5);
    let got = world.ask("GET / | cache-control: max-stale", "down");
    assert_eq!(got.headers["age"], "2147483648");
}

#[test]
fn a_reused_response_has_one_age_that_counts_the_delay_and_its_stay_4_and_4_2_3() {
    let mut world = World { delay: 3, ..World::new() };
    world.ask("GET /", &format!("{FRESH} | age: 10"));
    let got = world.after(5).ask("GET /", "down");
    assert_eq!(got.headers.get_all("age").iter().collect::<Vec<_>>(), ["18"]);
    assert_lasts(40, &format!("{FRESH} | date: {}", date(-20)));
    assert_lasts(60, &format!("{FRESH} | date: {}", date(500)));
}

#[test]
fn dates_are_read_in_any_format_and_case_and_never_as_local_time_4_2() {
    for expires in [
        "Tue, 14 Nov 2023 22:14:20 GMT",
        "TUE, 14 NOV 2023 22:14:20 gmt",
        "Tuesday, 14-Nov-23 22:14:20 GMT",
        "Tue Nov 14 22:14:20 2023",
        "Tue, 14-Nov-2023 22:14:20 GMT",
        "Mon,  14 November 2023 22:14:20 GMT",
        "14 Nov 2023 22:14:20 +0000",
        "Wed, 15 Nov 2023 0:14:20 +02:00",
        "Tue, 14 Nov 2023 17:14:20 -0500",
    ] {
        assert_lasts(60, &format!("200 | expires: {expires}"));
    }
    for unclear in [
        "Tue, 14 Nov 2023 22:14:20 PST",
        "Tue, 14 Nov 2023 22:14:20 UTC",
        "Tue, 14 Nov 2023 22:14:20",
        "Fri, 31 Nov 2023 22:14:20 GMT",
        "Tue, 14 Nov 2023 22:14:20 +9999",
        "12-11-2024 22:14:20 GMT",
    ] {
        assert_reused(false, &[&format!("200 | expires: {unclear}")]);
    }
    assert_lasts(100, "200 | last-modified: Tue, 14 Nov 2023 21:56:40 UTC");
}

#[test]
fn s_maxage_outranks_max_age_which_outranks_expires_4_2_1_and_5_3() {
    let expires = format!("expires: {}", date(100));
    assert_lasts(10, &format!("{FRESH}, s-maxage=10 | {expires}"));
    assert_lasts(200, &format!("200 | cache-control: s-maxage=200 | {expires}"));
    assert_lasts(60, &format!("{FRESH} | {expires}"));
    assert_lasts(60, &format!("{FRESH} | expires: 0"));
    assert_lasts(60, "200 | cache-control: MAX-AGE=\"60\", max-age=600");
    assert_reused(false, &["200 | cache-control: max-age=-1", "200 | cache-control: max-age=6x"]);
}

#[test]
fn a_lifetime_is_guessed_only_where_none_is_stated_4_2_2() {
    let modified = format!("200 | last-modified: {}", date(-1000));
    assert_lasts(100, &modified);
    assert_lasts(5, &format!("{modified} | cache-control: max-age=5"));
    assert_lasts(5, &format!("{modified} | expires: {}", date(5)));
    assert_lasts(3600, &format!("200 | last-modified: {}", date(-10_000_000)));
}

#[test]
fn a_stale_response_is_not_given_without_leave_4_2_4() {
    assert_eq!(World::with(FRESH).after(61).ask("GET /", "down").status, 504);
    assert_eq!(World::with(FRESH).after(61).ask("GET /", "503").status, 503);
}

#[test]
fn no_leave_outranks_a_directive_that_forbids_staleness_4_2_4_and_5_2_2() {
    let leave = "stale-while-revalidate=99, stale-if-error=99";
    for forbidding in ["must-revalidate", "proxy-revalidate", "s-maxage=60", "no-cache"] {
        let mut world =
            World::with(&format!("{TAGGED} | cache-control: {leave}, {forbidding}")).after(61);
        world.rules.stale_if_error = Duration::from_secs(99);
        assert_eq!(
            world.ask("GET / | cache-control: max-stale", "down").status,
            504,
            "{forbidding}"
        );
        assert_eq!(world.ask("GET /", "304").body, "body 1", "{forbidding}");
    }
}

#[test]
fn an_age_that_is_a_list_counts_by_its_first_member_and_an_invalid_one_not_at_all_5_1() {
    assert_lasts(50, &format!("{FRESH} | age: 10, 30"));
    assert_lasts(60, &format!("{FRESH} | age: -5"));
}

#[test]
fn a_request_can_ask_for_younger_or_accept_older_5_2_1() {
    for (age, wish, is_hit) in [
        (30, "cache-control: max-age=30", true),
        (30, "cache-control: max-age=29", false),
        (0, "cache-control: max-age=0", false),
        (30, "cache-control: min-fresh=30", true),
        (30, "cache-control: min-fresh=31", false),
        (70, "cache-control: max-stale=10", true),
        (71, "cache-control: max-stale=10", false),
        (999, "cache-control: max-stale", true),
        (0, "cache-control: no-cache", false),
        (0, "pragma: no-cache", false),
        (0, "pragma: no-cache | cache-control: other", true),
    ] {
        assert_eq!(
            World::with(FRESH).after(age).hits(&format!("GET / | {wish}")),
            is_hit,
            "{wish} at {age}"
        );
    }
}

#[test]
fn only_if_cached_never_reaches_the_origin_5_2_1_7() {
    for (age, status) in [(59, 200), (60, 504)] {
        let got = World::with(FRESH).after(age).ask("GET / | cache-control: only-if-cached", FRESH);
        assert_eq!((got.status, got.sent), (status, None));
    }
}

#[test]
fn no_cache_is_validated_at_every_use_5_2_2_4() {
    let mut world = World::with(&format!("{TAGGED} | cache-control: no-cache"));
    for _ in 0..2 {
        let got = world.ask("GET /", "304");
        assert_eq!(
            (&*got.body, got.sent.unwrap()["if-none-match"].as_bytes()),
            ("body 1", &b"\"a\""[..])
        );
    }
}

#[test]
fn an_expires_that_cannot_be_read_is_in_the_past_5_3() {
    for expires in ["0", "-1", "soon", ""] {
        assert_reused(
            false,
            &[&format!("200 | expires: {expires} | last-modified: {}", date(-1000))],
        );
    }
}

#[test]
fn the_services_ttl_limits_whatever_the_origin_says() {
    let mut world =
        World::with("200 | cache-control: max-age=999999, stale-if-error=999999").after(86_400);
    assert_eq!(world.ask("GET / | cache-control: max-stale", "down").status, 504);
}
