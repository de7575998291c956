//! Queries that are written as text, under the ready definitions for their servers.

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use proptest::prelude::*;

use super::*;

const HOUR: &str = "time >= 1700000005000ms and time <= 1700003605000ms";
const SQL_HOUR: &str = "at >= toDateTime(1700000005) AND at <= toDateTime(1700003605)";
const BUCKET: &str = "intDiv(toUInt32(at), 20) * 20 AS t";

fn asking(start: &str, text: &str) -> Request {
    get(&format!("{start}={}", utf8_percent_encode(text, NON_ALPHANUMERIC)))
}

fn influx(text: &str) -> Request {
    asking("/query?db=m&epoch=ms&q", text)
}

fn in_body(text: &str) -> Request {
    Request { method: Method::POST, body: text.to_owned().into(), ..get("/") }
}

fn treatment(service: &Service, request: &Request) -> &'static str {
    match service.map(request) {
        Mapped::Read(query) if query.is_divisible() => "sliced",
        Mapped::Read(_) => "repeats",
        Mapped::Write { .. } => "write",
        Mapped::Forward(_) => "relayed",
    }
}

#[test]
fn promql_is_sliced_if_each_point_depends_only_on_its_own_past() {
    let service = shipped("prometheus.toml");
    let check = |expected: &str, queries: &[&str]| {
        for query in queries {
            let start = "/api/v1/query_range?start=1700000000&end=1700000600&step=60&query";
            assert_eq!(treatment(&service, &asking(start, query)), expected, "{query}");
        }
    };
    check(
        "sliced",
        &[
            "a_offset - b_offset",
            r#"up{node="rabbit@one", text='offset -1h'}"#,
            "job:up:sum offset 5m # not @ end()",
            "sum by (job) (rate(x[5m:30s])) / on (job) group_left (a) max(y) without (b) > bool 1e-3",
            "histogram_quantile(0.9, topk(3, {__name__=~`a\\.b`}))",
        ],
    );
    check(
        "repeats",
        &["up @ end()", "up offset -1h", "sort(up)", "running_sum(up)", "up default 0", "f(", "'"],
    );
    check("repeats", &[&format!("{}up{}", "(".repeat(5000), ")".repeat(5000))]);
}

#[test]
fn influxql_is_sliced_if_no_row_depends_on_another() {
    let service = shipped("influxdb.toml");
    let check = |expected: &str, statements: &[&str]| {
        for text in statements.iter().map(|it| it.replace("HOUR", HOUR)) {
            assert_eq!(treatment(&service, &influx(&text)), expected, "{text}");
        }
    };
    check(
        "sliced",
        &[
            r#"SELECT mean("v") * 8 FROM "a"."b" WHERE ("h" =~ /^x\/y$/) AND HOUR GROUP BY time(20s), "h"::tag fill(null)"#,
            "select max(v) - min(v) from b where time > now() - 6h group by time(1m) fill(none);",
            "SELECT v FROM b WHERE note = 'time < 5; DROP' AND HOUR",
        ],
    );
    check(
        "repeats",
        &[
            "SELECT mean(v) FROM b WHERE HOUR",
            "SELECT mean(v) FROM b WHERE HOUR GROUP BY time(20s) fill(previous)",
            "SELECT mean(v) FROM b WHERE HOUR GROUP BY time(20s) LIMIT 5",
            "SELECT mean(v) FROM b WHERE HOUR GROUP BY time(1d) tz('Europe/Paris')",
            "SELECT cumulative_sum(mean(v)) FROM b WHERE HOUR GROUP BY time(20s)",
            "SELECT v FROM b WHERE h = 'a' OR HOUR",
            "SELECT v FROM b WHERE HOUR ORDER BY time DESC",
            "SELECT v FROM b WHERE HOUR; SHOW DATABASES",
        ],
    );
    check(
        "write",
        &[
            "SELECT mean(v) INTO c FROM b WHERE HOUR GROUP BY time(20s)",
            "SELECT v FROM b WHERE HOUR; DROP MEASUREMENT b",
            "/* SELECT */ DELETE FROM b WHERE HOUR",
            "SELECT v FROM b WHERE h = 'unclosed",
        ],
    );
}

#[test]
fn clickhouse_is_sliced_if_no_row_depends_on_another() {
    let service = shipped("clickhouse.toml");
    let check = |expected: &str, statements: &[&str]| {
        for text in statements {
            let text = text.replace("HOUR", SQL_HOUR).replace("BUCKET", BUCKET) + " FORMAT JSON";
            for request in [asking("/?query", &text), in_body(&text)] {
                assert_eq!(treatment(&service, &request), expected, "{text}");
            }
        }
    };
    check(
        "sliced",
        &[
            "SELECT BUCKET, avg(v) FROM b WHERE HOUR AND h = 'a&b=c' GROUP BY t ORDER BY t",
            "SELECT toStartOfMinute(at) AS t, count() FROM b WHERE at BETWEEN now() - INTERVAL 1 HOUr AND now() GROUP BY t",
        ],
    );
    check(
        "repeats",
        &[
            "SELECT BUCKET, avg(v) FROM b WHERE HOUR GROUP BY t ORDER BY t LIMIT 5",
            "SELECT BUCKET, avg(v) FROM b WHERE HOUR GROUP BY t WITH TOTALS",
            "SELECT BUCKET, runningDifference(sum(v)) FROM b WHERE HOUR GROUP BY t",
            "SELECT at, sum(v) OVER (ORDER BY at) FROM b WHERE HOUR",
            "SELECT h, avg(v) FROM b WHERE HOUR GROUP BY h",
            "SELECT DISTINCT at FROM b WHERE HOUR",
            "SELECT at, v FROM b WHERE HOUR AND v > (SELECT avg(v) FROM b)",
        ],
    );
    check(
        "write",
        &["INSERT INTO c SELECT at FROM b WHERE HOUR", "ALTER TABLE b DELETE WHERE HOUR"],
    );
    let in_both =
        Request { target: "/?query=INSERT+INTO+c".parse().unwrap(), ..in_body("SELECT 1") };
    assert_eq!(treatment(&service, &in_both), "write");
}

#[test]
fn a_rewritten_statement_differs_only_in_its_bounds() {
    let service = shipped("clickhouse.toml");
    let statement = |from: u32, to: u32| {
        format!(
            "SELECT {BUCKET}, avg(v) -- since 1700000005\nFROM b WHERE note != '1700000005' \
             AND day >= toDate({from}) AND day <= toDate({to}) \
             AND at >= toDateTime({from}) AND at <= toDateTime({to}) GROUP BY t FORMAT JSON"
        )
    };
    let request = in_body(&statement(1_700_000_005, 1_700_003_605));
    let query = read(&service, &request);
    let last_minutes = service.space.parse_region("time=1700003400..<1700003620").unwrap();
    let (part, its_query) = service.request_parts(&request, &query, &[last_minutes]).unwrap();
    assert_eq!(part.body, statement(1_700_003_400, 1_700_003_605));
    assert_eq!(its_query.variant, query.variant);
}

#[test]
fn a_range_with_no_high_end_gains_one_only_for_a_part_that_has_one() {
    let service = shipped("clickhouse.toml");
    let statement = |range: &str| {
        format!(
            "SELECT toStartOfMinute(at) t, sum(v) s FROM b WHERE {range} GROUP BY t FORMAT JSON"
        )
    };
    let request = in_body(&statement("at >= toDateTime(1700000040)"));
    let query = read(&service, &request);
    let part = |times: &str| {
        let part = service.space.parse_region(times).unwrap().intersection(&query.region);
        service.request_parts(&request, &query, &[part]).unwrap().0.body
    };
    assert_eq!(part("time=1700003400.."), statement("at >= toDateTime(1700003400)"));
    let closed = "at >= toDateTime(1700000040) AND `at` < toDateTime(1700003400)";
    assert_eq!(part("time=1700000040..<1700003400"), statement(closed));
}

#[test]
fn a_range_that_is_relative_to_now_is_fixed_before_it_is_sent() {
    let service = shipped("influxdb.toml");
    let request = influx("SELECT mean(v) FROM b WHERE time > now() - 1h GROUP BY time(1m)");
    let query = read(&service, &request);
    assert!(query.is_floating());
    let (pinned, its_query) = service.pinned(&request, &query).unwrap();
    let text = percent_decode_str(pinned.target.as_str()).decode_utf8_lossy().replace('+', " ");
    assert!(!text.contains("now()") && text.contains("AND time <= "), "{text}");
    assert_eq!(its_query.region, query.region);
}

#[test]
fn an_instant_is_rounded_only_if_the_definition_says_so() {
    let ready = include_str!("../../../services/prometheus.toml");
    let request = get("/api/v1/query?query=up&time=1700000017.25");
    assert!(!read(&compile(ready), &request).is_floating());

    let service = compile(
        &ready.replace(r#"point = "param:time""#, r#"point = "param:time", round = "15s""#),
    );
    let (pinned, _) = service.pinned(&request, &read(&service, &request)).unwrap();
    assert_eq!(pinned.target, "/api/v1/query?query=up&time=1700000010");
}

#[test]
fn panels_and_rules_share_data_but_viewers_tenants_and_logins_do_not() {
    for (name, request) in [
        ("prometheus.toml", get("/api/v1/labels")),
        ("influxdb.toml", influx("SHOW DATABASES")),
        ("clickhouse.toml", in_body("SELECT 1")),
    ] {
        let service = shipped(name);
        let separates = |header| {
            let with = |value| Request { headers: headers(&[(header, value)]), ..request.clone() };
            read(&service, &with("one")).variant != read(&service, &with("two")).variant
        };
        assert!(!["x-panel-id", "x-rule-uid", "x-rule-folder"].into_iter().any(separates));
        assert!(["x-grafana-id", "x-scope-orgid", "authorization"].into_iter().all(separates));
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_damaged_statement_that_is_still_sliced_can_still_be_rewritten(
        at in any::<prop::sample::Index>(),
        length in 0..6_usize,
        new in r#"[-+*/'"`\\(),;#é 0-9a-z]{0,3}"#,
    ) {
        static SERVICE: std::sync::LazyLock<Service> = std::sync::LazyLock::new(|| shipped("influxdb.toml"));
        let mut text = format!("SELECT mean(v) FROM b WHERE h =~ /a/ AND {HOUR} GROUP BY time(20s)");
        let at = at.index(text.len());
        text.replace_range(at..text.len().min(at + length), &new);
        let request = influx(&text);
        if treatment(&SERVICE, &request) == "sliced" {
            let (request, query) = SERVICE.pinned(&request, &read(&SERVICE, &request)).unwrap();
            let (_, again) = SERVICE.request_parts(&request, &query, std::slice::from_ref(&query.region)).unwrap();
            prop_assert_eq!((again.variant, again.region), (query.variant, query.region));
        }
    }
}
