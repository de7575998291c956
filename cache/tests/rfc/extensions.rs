//! Byte ranges (RFC 9110), stale responses (RFC 5861) and `CDN-Cache-Control` (RFC 9213).

use super::*;

#[test]
fn ranges_are_cut_from_a_whole_response() {
    for (headers, status, body, range) in [
        ("range: bytes=1-2", 206, "od", "bytes 1-2/6"),
        ("range: bytes=4-99", 206, " 1", "bytes 4-5/6"),
        ("range: bytes=-1 | if-range: \"a\"", 206, "1", "bytes 5-5/6"),
        ("range: bytes=6-", 416, "", "bytes */6"),
        ("range: bytes=1-2 | if-range: \"b\"", 200, "body 1", ""),
        ("range: bytes=1-2 | if-range: W/\"a\"", 200, "body 1", ""),
        ("range: bytes=2-1", 200, "body 1", ""),
        ("range: bytes=0-,0-,0-", 200, "body 1", ""),
    ] {
        let got = World::with(TAGGED).ask(&format!("GET / | {headers}"), "down");
        let stated = got.headers.get("content-range").map_or("", |range| range.to_str().unwrap());
        assert_eq!((got.status, &*got.body, stated), (status, body, range), "{headers}");
    }
    let got = World::with(TAGGED).ask("GET / | range: bytes=0-0,-1", "down");
    let boundary = got.headers["content-type"].to_str().unwrap().rsplit('=').next().unwrap();
    let parts = "\r\n--B\r\nContent-Range: bytes 0-0/6\r\n\r\nb\
                 \r\n--B\r\nContent-Range: bytes 5-5/6\r\n\r\n1\r\n--B--\r\n";
    assert_eq!(got.body.replace(boundary, "B"), parts);
}

#[test]
fn stale_while_revalidate_answers_at_once_and_fetches_for_the_next_client() {
    let response = format!("{FRESH}, stale-while-revalidate=10");
    let mut world = World::with(&response).after(70);
    assert_eq!([(); 2].map(|()| world.ask("GET /", &response).body), ["body 1", "body 2"]);
    assert_eq!(world.after(71).ask("GET /", &response).body, "body 3");
}

#[test]
fn stale_if_error_stands_in_for_errors_within_its_time() {
    let response = format!("{FRESH}, stale-if-error=10");
    for (age, failure, status) in
        [(70, "down", 200), (70, "500", 200), (70, "404", 404), (71, "503", 503)]
    {
        assert_eq!(
            World::with(&response).after(age).ask("GET /", failure).status,
            status,
            "{failure} at {age}"
        );
    }
    assert_eq!(
        World::with(FRESH).after(70).ask("GET / | cache-control: stale-if-error=10", "502").status,
        200
    );
}

#[test]
fn cdn_cache_control_outranks_the_rest_unless_it_cannot_be_read() {
    assert_lasts(10, "200 | cache-control: no-store | cdn-cache-control: max-age=10");
    assert_lasts(60, &format!("{FRESH} | cdn-cache-control: max-age=10, &&"));
    assert_reused(
        false,
        &[
            &format!("{FRESH} | cdn-cache-control: private"),
            &format!("200 | expires: {} | cdn-cache-control: max-age=\"10\"", date(60)),
        ],
    );
}
