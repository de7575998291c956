use super::*;

fn places(places: &[(&str, u32)]) -> String {
    let place = |(id, lat): &(&str, u32)| {
        format!(
            "<p:Place><p:id>{id}</p:id><p:name>Åre</p:name>\
             <p:lat>{lat}</p:lat><p:lon>35</p:lon></p:Place>"
        )
    };
    envelope("", &format!("<p:Result>{}</p:Result>", places.iter().map(place).collect::<String>()))
}

fn with_header(name: &'static str, value: &str) -> Reply {
    let mut reply = reply(places(&[("9", 10), ("10", 20)]));
    reply.headers.extend(headers(&[(name, value)]));
    reply
}

/// The number of records kept, or the reason for keeping none.
fn verdict(toml: &str, request: &Request, reply: &Reply) -> String {
    let service = compile(toml);
    let divided = service.divide(&read(&service, request), reply);
    let divided = divided.and_then(|records| records.flaw().map_or(Ok(records), Err));
    divided.map_or_else(|unkept| unkept.name().to_owned(), |records| records.len().to_string())
}

#[test]
fn only_a_whole_and_shareable_reply_is_kept() {
    for (reply, expected) in [
        (with_header("vary", "Accept-Encoding, X-Tenant"), "2"),
        (reply(places(&[])), "0"),
        (Reply { status: StatusCode::PARTIAL_CONTENT, ..reply(places(&[])) }, "error-reply"),
        (reply(envelope("", "<s:Fault/>")), "error-reply"),
        (reply("<html><body>Down for repairs</body></html>"), "error-reply"),
        (reply(&places(&[("1", 10)])[..200]), "unreadable-reply"),
        (with_header("content-encoding", "br"), "unreadable-reply"),
        (with_header("cache-control", "max-age=5, No-Store"), "unshareable"),
        (with_header("cache-control", "max-age=0"), "unshareable"),
        (with_header("set-cookie", "id=1"), "unshareable"),
        (with_header("vary", "User-Agent"), "unshareable"),
        (reply(places(&[("1", 21)])), "records-mismatch"),
        (reply(places(&[("10", 10), ("9", 10)])), "records-mismatch"),
        (
            reply(
                places(&[("1", 10), ("2", 10)])
                    .replace("</p:Place><p:Place>", "</p:Place><hr/><p:Place>"),
            ),
            "records-mismatch",
        ),
        (
            Reply {
                body: gzip(&vec![b' '; 33 << 20]).into(),
                ..with_header("content-encoding", "gzip")
            },
            "reply-too-large",
        ),
    ] {
        assert_eq!(verdict(PLACES, &post(find()), &reply), expected, "{:?}", reply.headers);
    }
}

#[test]
fn a_full_page_or_a_flag_proves_nothing() {
    let keys = "order = 'id'\noffset = 'xpath://p:skip'\nlimit = [3, 'xpath://p:max']\n\
                incomplete = 'xpath://p:more'";
    let capped = PLACES.replace("order = \"id\"", keys);
    let two = reply(places(&[("1", 10), ("2", 10)]));
    let at_most_two = post(envelope("", &call("10", "30", "20", "40", "<p:max>2</p:max>")));
    let skipping = |count| {
        post(envelope("", &call("10", "30", "20", "40", &format!("<p:skip>{count}</p:skip>"))))
    };
    assert_eq!(outcome(&compile(&capped), &skipping(3)), "later-page");
    assert_eq!(verdict(&capped, &skipping(0), &two), "2");
    assert_eq!(verdict(&capped, &at_most_two, &two), "incomplete");
    assert_eq!(
        verdict(&capped, &post(find()), &reply(places(&[("1", 10), ("2", 10), ("3", 10)]))),
        "incomplete"
    );
    assert_eq!(
        verdict(&capped, &post(find()), &reply(envelope("", "<p:Result><p:more/></p:Result>"))),
        "incomplete"
    );
}

#[test]
fn a_compressed_or_legacy_reply_is_held_as_utf8_and_says_so() {
    let service = compile(PLACES);
    let text =
        |encoding| format!("<?xml version='1.0' encoding='{encoding}'?>{}", places(&[("1", 10)]));
    let sent = Reply {
        headers: headers(&[
            ("content-type", "text/xml; charset=ISO-8859-1"),
            ("content-encoding", "gzip"),
            ("etag", "\"1\""),
        ]),
        ..reply(gzip(&latin1(&text("ISO-8859-1"))))
    };
    let held = service.divide(&read(&service, &post(find())), &sent).unwrap().whole();
    assert_eq!(held.body, text("UTF-8"));
    assert_eq!(held.headers, headers(&[("content-type", "text/xml; charset=utf-8")]));
}
