//! Replies whose records are numbered, referred to, escaped or spread over arrays are sliced and
//! joined just as their origins would write them.

use std::time::Duration;

use cellway_mapping::{Forms, Records, Unkept};

use super::*;

const ENCODING: &str = r#"xmlns:enc="http://schemas.xmlsoap.org/soap/encoding/""#;

fn service(records: &str) -> Service {
    compile(&format!(
        r#"name = "n"
           origin = "http://127.0.0.1:1"
           path = "/"
           dimension = [{{ name = "n", min = 0, max = 100 }}]
           [[operation]]
           name = "rows"
           when = "param:from"
           region.n = {{ low = "param:from", high = "param:to" }}
           [operation.records]
           order = "n"
           {records}"#
    ))
}

/// Holds the origin's replies for 1 to 6, for 6 to 12, and for no record. Every other range is then
/// answered byte for byte as `origin` writes it for the numbers in that range.
#[track_caller]
fn check_with(records: &str, origin: impl Fn(&[u32]) -> Reply) {
    let service = service(records);
    let ask = |from: f64, to: f64| {
        let numbers: Vec<_> = (1..=12).filter(|it| (from..=to).contains(&f64::from(*it))).collect();
        (read(&service, &get(&format!("/?from={from}&to={to}"))), origin(&numbers))
    };
    let mut forms = Forms::default();
    let held: Vec<Records> = [(0.0, 5.5), (5.5, 13.0), (20.0, 30.0)]
        .into_iter()
        .map(|(from, to)| {
            let (query, reply) = ask(from, to);
            let records = service.divide(&query, &reply).unwrap();
            forms.learn(&records, Duration::ZERO, Duration::MAX).unwrap();
            assert_eq!(records.whole().body, reply.body, "it is stored as it came");
            assert_eq!(records.repeat(&query, Duration::ZERO).unwrap().body, reply.body);
            records
        })
        .collect();
    // A reply that has lost any one byte is refused or held, and never makes a panic.
    let (_, sound) = ask(1.0, 3.0);
    let other = self::service(records);
    let query = read(&other, &get("/?from=1&to=3"));
    for lost in 0..sound.body.len() {
        let body = [&sound.body[..lost], &sound.body[lost + 1..]].concat().into();
        _ = other.divide(&query, &Reply { body, ..sound.clone() }).map(|it| it.whole());
    }
    for (from, to) in [(2.0, 4.0), (3.0, 3.0), (4.0, 11.0), (1.0, 12.0), (3.2, 3.8)] {
        let (query, direct) = ask(from, to);
        let all = held.iter().flat_map(|records| (0..records.len()).map(move |it| (records, it)));
        let found = all.filter(|(records, it)| records.touches(*it, &query.region)).collect();
        let answer = forms.answer(&query, found, Duration::ZERO).unwrap();
        assert_eq!(answer.body, direct.body, "from {from} to {to}");
    }
}

#[track_caller]
fn check(records: &str, origin: impl Fn(&[u32]) -> String) {
    check_with(records, |numbers| reply(origin(numbers)));
}

/// `write` gets each record's place in the reply and its number.
fn each(numbers: &[u32], between: &str, write: impl Fn(usize, u32) -> String) -> String {
    numbers
        .iter()
        .enumerate()
        .map(|(at, &number)| write(at, number))
        .collect::<Vec<_>>()
        .join(between)
}

const ITEMS: &str = "each = \"xpath://item\"\nat.n = \"xpath:n\"\nid = \"xpath:n\"";

#[test]
fn an_encoded_array_states_its_own_length() {
    check(ITEMS, |numbers| {
        let kind = if numbers.is_empty() { "x:ur-type" } else { "p:Row" };
        let items = each(numbers, "", |_, n| {
            format!(r#"<item><n>{n}</n><tags enc:arraySize="1"><t/></tags></item>"#)
        });
        envelope(
            "",
            &format!(
                r#"<p:R {ENCODING}><return enc:arrayType="{kind}[{}]">{items}</return></p:R>"#,
                numbers.len()
            ),
        )
    });
}

#[test]
fn a_value_that_records_share_is_written_once_and_then_referred_to() {
    check(ITEMS, |numbers| {
        let item = |at: usize, n: u32| match (at, numbers.len()) {
            (0, 1) => format!("<item><n>{n}</n><unit><code>km</code></unit></item>"),
            (0, _) => format!(r#"<item><n>{n}</n><unit id="ref1"><code>km</code></unit></item>"#),
            _ => format!(r##"<item><n>{n}</n><unit href="#ref1"/></item>"##),
        };
        envelope("", &format!("<p:R>{}</p:R>", each(numbers, "", item)))
    });
}

#[test]
fn values_that_stand_apart_are_numbered_afresh() {
    check(ITEMS, |numbers| {
        let count = numbers.len();
        let items = each(numbers, "", |at, _| format!(r##"<item href="#id{at}"/>"##));
        let rows = each(numbers, "", |at, _| {
            format!(r##"<multiRef id="id{at}" a="b"><n href="#id{}"/></multiRef>"##, count + at)
        });
        let values =
            each(numbers, "", |at, n| format!(r#"<multiRef id="id{}">{n}</multiRef>"#, count + at));
        envelope(
            "",
            &format!(
                r#"<p:R {ENCODING}><all enc:arrayType="p:Row[{count}]">{items}</all></p:R>{rows}{values}"#
            ),
        )
    });
}

#[test]
fn a_record_reads_the_same_whatever_prefix_its_place_in_the_reply_gave_it() {
    let service = service(ITEMS);
    let query = read(&service, &get("/?from=0&to=9"));
    let [first, second] = [r#"xmlns:ns2="urn:r" xmlns:a="urn:a" a:type="ns2:R""#, r#"xmlns:a="urn:a" xmlns:ns7="urn:r" a:type="ns7:R""#].map(|declared| {
        let body = format!(r##"<p:R {ENCODING}><item href="#id0"/></p:R><multiRef id="id0" {declared}><n>1</n></multiRef>"##);
        service.divide(&query, &reply(envelope("", &body))).unwrap()
    });
    assert_eq!(first.difference(&second), None);
}

#[test]
fn references_that_go_round_or_multiply_are_refused() {
    let service = service(ITEMS);
    let query = read(&service, &get("/?from=0&to=9"));
    let divide = |values: &str| {
        let body = format!(r##"<p:R {ENCODING}><item href="#v0"/></p:R>{values}"##);
        service.divide(&query, &reply(envelope("", &body))).unwrap_err()
    };
    assert!(matches!(
        divide(r##"<v id="v0"><next href="#v0"/></v>"##),
        Unkept::Unreadable(_) | Unkept::TooLarge
    ));
    let doubling = (0..60)
        .map(|it| format!(r##"<v id="v{it}"><a href="#v{0}"/><b href="#v{0}"/></v>"##, it + 1));
    assert_eq!(divide(&doubling.collect::<String>()), Unkept::TooLarge);
}

#[test]
fn the_rows_of_a_data_set_are_numbered_afresh() {
    check(ITEMS, |numbers| {
        let rows = each(numbers, "", |at, n| {
            format!(r#"<item d:id="Table1{}" m:rowOrder="{at}"><n>{n}</n></item>"#, at + 1)
        });
        let declared = r#"xmlns:d="urn:schemas-microsoft-com:xml-diffgram-v1" xmlns:m="urn:schemas-microsoft-com:xml-msdata""#;
        envelope("", &format!("<p:R><d:diffgram {declared}><set>{rows}</set></d:diffgram></p:R>"))
    });
}

#[test]
fn a_document_in_a_string_is_sliced_and_the_count_beside_it_follows() {
    let rows = |numbers: &[u32]| {
        each(numbers, "", |_, n| format!("<item><n>{n}</n><by>A &amp; B</by></item>"))
    };
    let keys = format!(
        "inside = \"xpath://text\"\n{ITEMS}\n[operation.envelope]\nreturned = \"xpath://count\""
    );
    check(&keys, |numbers| {
        let inner =
            format!("<?xml version=\"1.0\" encoding=\"utf-16\"?><all>{}</all>", rows(numbers));
        let escaped = inner.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        envelope("", &format!("<p:R><count>{}</count><text>{escaped}</text></p:R>", numbers.len()))
    });
    check(&keys, |numbers| format!("<r><text><![CDATA[<all>{}</all>]]></text></r>", rows(numbers)));

    let objects =
        |numbers: &[u32]| format!("[{}]", each(numbers, ", ", |_, n| format!(r#"{{"n": {n}}}"#)));
    let in_json = "each = \"json:$[*]\"\nat.n = \"json:@.n\"\nid = \"json:@.n\"";
    check(&format!("inside = \"xpath://text\"\n{in_json}"), |it| {
        format!("<r><text>{}</text></r>", objects(it))
    });
    check(&format!("inside = \"json:$.d\"\n{in_json}"), |it| {
        serde_json::json!({"d": objects(it)}).to_string()
    });
}

#[test]
fn an_undeclared_value_beside_the_string_stops_reuse() {
    let service = service(&format!("inside = \"xpath://text\"\n{ITEMS}"));
    let [first, second] = [1, 2].map(|sum| {
        let body = format!(
            "<r><sum>{sum}</sum><text>&lt;all>&lt;item>&lt;n>1&lt;/n>&lt;/item>&lt;/all></text></r>"
        );
        service.divide(&read(&service, &get("/?from=0&to=9")), &reply(body)).unwrap()
    });
    assert!(!first.has_bare_envelope() && first.has_other_envelope(&second));
}

#[test]
fn parallel_arrays_are_cut_at_the_same_places() {
    let keys =
        "arrays = [\"xpath://n\", \"xpath://squares/int\"]\nat.n = \"xpath:n\"\nid = \"xpath:n\"";
    check(keys, |numbers| {
        let squares = each(numbers, "", |_, n| format!("<int>{}</int>", n * n));
        format!(
            "<r><squares>{squares}</squares>{}</r>",
            each(numbers, "", |_, n| format!("<n>{n}</n>"))
        )
    });
    let keys =
        "arrays = [\"json:$.n[*]\", \"json:$.names[*]\"]\nat.n = \"json:@[0]\"\nid = \"json:@[0]\"";
    check(keys, |numbers| {
        let names = each(numbers, ", ", |_, n| format!("\"a, {n}]\""));
        format!(
            r#"{{"n": [{}], "unit": "km", "names": [{names}]}}"#,
            each(numbers, ", ", |_, n| n.to_string())
        )
    });

    let service = service(keys);
    let uneven = service
        .divide(&read(&service, &get("/?from=0&to=9")), &reply(r#"{"n": [1, 2], "names": ["a"]}"#));
    assert!(uneven.unwrap_err().to_string().contains("not as long as the first"));
}

#[test]
fn json_lines_stay_lines() {
    let keys = "each = \"jsonl:*\"\nat.n = \"json:@.n\"\nid = \"json:@.n\"";
    check(keys, |numbers| each(numbers, "", |_, n| format!("{{\"n\": {n}}}\r\n")));
}

#[test]
fn a_table_may_have_titles_units_comments_padding_and_decimal_commas() {
    check("each = \"csv:*\"\nat.n = \"csv:depth\"\nid = \"csv:depth\"", |numbers| {
        let rows = each(numbers, "", |_, n| format!("\"a;b\" ; {n},0\n"));
        format!(
            "Soundings of the 12\" probe\n# depth, as logged\n\nSite ; DEPTH\n;m\n{rows}\n# end\n"
        )
    });
}

#[test]
fn a_table_that_ends_in_anything_but_a_comment_is_not_held() {
    let service = service("each = \"csv:*\"\nat.n = \"csv:n\"");
    let query = read(&service, &get("/?from=0&to=9"));
    for end in ["ERROR: timed out", "b", "b,"] {
        assert!(service.divide(&query, &reply(format!("name,n\na,1\n{end}"))).is_err(), "{end}");
    }
}

#[test]
fn records_with_no_position_are_in_every_answer_if_the_definition_says_so() {
    let keys = "each = \"json:$[*]\"\nat.n = \"json:@.n\"\nid = \"json:@.id\"";
    let origin = |numbers: &[u32]| {
        format!(
            r#"[{{"id":0,"n":null}}{}]"#,
            each(numbers, "", |_, n| format!(r#",{{"id":{n},"n":{n}}}"#))
        )
    };
    let by_id = |keys: &str| {
        compile(&service(keys).definition.toml.replace("order = \"n\"", "order = \"id\""))
    };
    let divide = |service: &Service| {
        service.divide(&read(service, &get("/?from=0&to=9")), &reply(origin(&[1, 5])))
    };
    assert!(divide(&by_id(keys)).unwrap_err().to_string().contains("unplaced = \"everywhere\""));

    let service = by_id(&format!("{keys}\nunplaced = \"everywhere\""));
    let records = divide(&service).unwrap();
    let narrow = read(&service, &get("/?from=4&to=6"));
    assert_eq!([0, 1, 2].map(|it| records.answers(it, &narrow)), [true, false, true].map(Some));
}

fn multipart(boundary: &str, document: &str, attachment: &str) -> (HeaderMap, String) {
    let media = format!(
        r#"multipart/related; type="application/xop+xml"; start="<root@{boundary}>"; boundary="{boundary}""#
    );
    let head = format!(
        "Content-Type: application/xop+xml; charset=utf-8; type=\"text/xml\"\r\nContent-ID: <root@{boundary}>"
    );
    let more = if attachment.is_empty() {
        String::new()
    } else {
        format!("\r\n--{boundary}\r\nContent-ID: <a>\r\n\r\n{attachment}")
    };
    (
        headers(&[("content-type", &media)]),
        format!("--{boundary}\r\n{head}\r\n\r\n{document}{more}\r\n--{boundary}--\r\n"),
    )
}

#[test]
fn an_mtom_reply_is_sliced_inside_its_root_part() {
    check_with(ITEMS, |numbers| {
        let items = each(numbers, "", |_, n| format!("<item><n>{n}</n></item>"));
        let (headers, body) = multipart("edge", &envelope("", &format!("<p:R>{items}</p:R>")), "");
        Reply { headers, ..reply(body) }
    });
}

#[test]
fn an_mtom_request_is_a_read_whatever_its_boundary_and_is_written_again_as_one() {
    let service = compile(PLACES);
    let request = |boundary, attachment| {
        let (headers, body) = multipart(boundary, &find(), attachment);
        Request { headers, ..post(body) }
    };
    let query = read(&service, &request("one", ""));
    assert_eq!(query.variant, read(&service, &request("two", "")).variant);
    assert_ne!(query.variant, read(&service, &post(find())).variant);
    assert_eq!(outcome(&service, &request("one", "a picture")), "no-region");

    let (again, _) = service.request_for(&request("one", ""), service.space.whole(), 0).unwrap();
    let text = String::from_utf8_lossy(&again.body);
    assert!(
        text.starts_with("--one\r\n") && text.contains(">-90<") && text.ends_with("--one--\r\n"),
        "{text}"
    );
}

#[test]
fn an_echoed_number_is_written_as_the_origin_writes_it() {
    let echo = r#"echo = { at = "json:$.to", from = "param:to", format = "0.0#" }"#;
    let keys =
        format!("each = \"json:$.rows[*]\"\nat.n = \"json:@\"\n[operation.envelope]\n{echo}");
    let service = service(&keys);
    let records = service
        .divide(&read(&service, &get("/?from=0&to=9")), &reply(r#"{"to":9.0,"rows":[1]}"#))
        .unwrap();
    let again = records.repeat(&read(&service, &get("/?from=0&to=9.000")), Duration::ZERO);
    assert_eq!(again.unwrap().body, r#"{"to":9.0,"rows":[1]}"#);
}
