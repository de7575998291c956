//! Requests and records each write times in their own way.

use cellway_space::Value;

use super::*;

fn service(keys: &str) -> Service {
    compile(&definition(keys))
}

fn definition(keys: &str) -> String {
    format!(
        r#"name = "t"
           origin = "http://127.0.0.1:1"
           path = "/"
           dimension = [{{ name = "t", type = "time", min = 2020-01-01, max = 2040-01-01, {keys} }}]
           [[operation]]
           name = "rows"
           when = "param:a"
           region.t = {{ low = "param:a", high = "param:z" }}
           records = {{ each = "json:$[*]", at.t = "json:@" }}"#
    )
}

fn between(low: &str, high: &str) -> Request {
    let escape = |it: &str| it.replace('+', "%2B").replace(' ', "+");
    get(&format!("/?a={}&z={}", escape(low), escape(high)))
}

#[test]
fn a_record_is_found_at_the_time_that_a_request_would_state_for_it() {
    let paris = r#"format = "local", zone = "Europe/Paris""#;
    let cases = [
        (r#"format = "rfc3339""#, "2024-03-05T10:00:00Z", "2024-03-05T10:00:00"),
        (r#"zone = "Europe/Paris""#, "2024-07-05T08:00:00Z", "2024-07-05 10:00"),
        (r#"format = "rfc3339""#, "2024-03-05 10:00+0100", "/Date(1709629200000+0100)/"),
        (r#"format = "local""#, "2024-03-05T00:00:00", "2024-03-05T00:00:00+03:00"),
        (paris, "2024-01-05 11:00:00", "2024-01-05T10:00:00Z"),
        (paris, "2024-07-05T12:00", "2024-07-05T10:00:00Z"),
        (r#"format = "date""#, "2024-03-05", "2024-03-05T23:59:59.9"),
        (r#"format = "date""#, "2024-03-05+01:00", "2024-03-05+01:00"),
        (r#"format = "%d.%m.%Y""#, "05.03.2024", "2024-03-05T10:00:00"),
        (r#"format = "%Y%m%d%H%M", record_format = "unix-ms""#, "202403050900", "1709629200000"),
        (
            r#"format = "unix", record_format = "%m/%d/%Y %I:%M %p""#,
            "1709672400",
            "03/05/2024 09:00 PM",
        ),
    ];
    for (keys, asked, record) in cases {
        let service = service(keys);
        let divided = service
            .divide(&read(&service, &between(asked, asked)), &reply(format!("[{record:?}]")));
        assert_eq!(divided.map(|it| it.len()), Ok(1), "{keys}: {asked} and {record}");
    }
}

#[test]
fn a_date_as_the_high_end_can_mean_only_its_midnight() {
    let service = service(r#"format = "date", high_date = "midnight""#);
    let query = read(&service, &between("2024-03-01", "2024-03-05"));
    assert!(
        service.divide(&query, &reply(r#"["2024-03-04T10:00:00", "2024-03-05T00:00:00"]"#)).is_ok()
    );
    assert!(service.divide(&query, &reply(r#"["2024-03-05T10:00:00"]"#)).is_err());
}

#[test]
fn a_router_writes_times_as_its_client_did_and_rounds_outwards() {
    let cases = [
        (
            r#"format = "local""#,
            ["2024-03-05 10:00", "2024-03-05 11:00"],
            "2024-03-05%2009:59&z=2024-03-05%2011:01",
        ),
        (
            r#"format = "rfc3339""#,
            ["2024-03-05 10:00:00+01:00", "2024-03-05 11:00:00+01:00"],
            "2024-03-05%2009:59:59%2B01:00&z=2024-03-05%2011:00:01%2B01:00",
        ),
        (
            r#"format = "date""#,
            ["2024-03-05-06:00", "2024-03-09-06:00"],
            "2024-03-04-06:00&z=2024-03-10-06:00",
        ),
        (
            r#"format = "%d.%m.%Y %H""#,
            ["05.03.2024 10", "05.03.2024 11"],
            "05.03.2024%2009&z=05.03.2024%2012",
        ),
    ];
    for (keys, [low, high], expected) in cases {
        let service = service(keys);
        let sample = between(low, high);
        let (request, _) =
            service.request_for(&sample, &read(&service, &sample).region, 0).unwrap();
        assert_eq!(request.target.as_str(), format!("/?a={expected}"));
    }
}

#[test]
fn each_form_of_a_time_has_its_own_held_data() {
    let service = service(r#"format = "date""#);
    let variant = |zone: &str, day| {
        read(&service, &between(&format!("2024-03-0{day}{zone}"), &format!("2024-03-09{zone}")))
            .variant
    };
    assert_eq!(variant("+01:00", 1), variant("+01:00", 2));
    assert_ne!(variant("+01:00", 1), variant("+02:00", 1));
    assert_ne!(variant("+01:00", 1), variant("", 1));
}

#[test]
fn a_local_time_that_is_skipped_or_comes_twice_is_left_to_the_origin() {
    let service = service(r#"format = "local", zone = "Europe/Paris""#);
    for time in ["2024-03-31T02:30:00", "2024-10-27T02:30:00"] {
        assert_eq!(outcome(&service, &between(time, "2024-12-01T00:00:00")), "no-region");
    }
}

#[test]
fn local_times_and_whole_days_settle_by_the_origins_clock() {
    let hour = 3_600_000_000_000;
    // This is the start of 10 March 2024 in UTC.
    let now = 1_710_028_800 * 1_000_000_000;
    for (keys, asked, lag) in
        [(r#"format = "local", zone = "-08:00""#, "T00:00:00", 8), (r#"format = "date""#, "", 24)]
    {
        let service = service(&format!("{keys}, settle = \"0s\""));
        let query =
            read(&service, &between(&format!("2024-03-01{asked}"), &format!("2024-03-20{asked}")));
        assert_eq!(
            query.settled(&query.region, now).intervals()[0].end,
            Value::Time(now - lag * hour)
        );
    }
}

#[test]
fn a_mistake_about_times_names_its_remedy() {
    for (keys, words) in [
        (r#"format = "iso""#, "or a pattern such as"),
        (r#"format = "%H:%M""#, "give a year, a month and a day"),
        (r#"zone = "Paris""#, "Europe/Paris"),
        (r#"high_date = "midnight""#, "only dates have"),
    ] {
        let error = Definition::new("t.toml", &definition(keys)).compile().unwrap_err();
        assert!(error.message.contains(words), "{error}");
    }
}
