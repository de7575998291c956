//! Partial responses (3.3 and 3.4), from an origin that serves byte ranges of one large file.

use std::ops::Range;

use super::*;

const LARGE: u64 = 5 << 30;

/// A cache, as at a root, and the file behind it. Every answer is compared with the origin's.
struct File {
    world: World,
    length: u64,
    /// The bytes depend on it, and it takes the place of `#` in `fields`.
    version: u64,
    fields: String,
    /// The origin sends no more than this many bytes of a range.
    longest_range: u64,
    requests: u32,
}

impl File {
    fn new(length: u64) -> Self {
        let fields = "cache-control: max-age=60 | etag: \"#\"".to_owned();
        Self { world: World::new(), length, version: 1, fields, longest_range: LARGE, requests: 0 }
    }

    fn with(fields: &str) -> Self {
        Self { fields: fields.to_owned(), ..Self::new(LARGE) }
    }

    fn bytes(&self, range: Range<u64>) -> Vec<u8> {
        range.map(|at| ((at + self.version * 7) % 251) as u8).collect()
    }

    fn origin(&self, asked: &HeaderMap) -> (StatusCode, HeaderMap, Vec<u8>) {
        let fields = self.fields.replace('#', &self.version.to_string());
        let now = date(self.world.seconds as i64);
        let (_, mut headers) = message(&format!("- | date: {now} | {fields}"));
        let tag = headers.get("etag");
        if asked.get("if-match").is_some_and(|wanted| Some(wanted) != tag) {
            return (StatusCode::PRECONDITION_FAILED, HeaderMap::new(), Vec::new());
        } else if asked.get("if-none-match").is_some_and(|held| Some(held) == tag) {
            return (StatusCode::NOT_MODIFIED, headers, Vec::new());
        }
        let is_same = asked.get("if-range").is_none_or(|held| Some(held) == tag);
        let Some(range) = asked.get("range").filter(|_| is_same) else {
            headers.insert("content-length", self.length.into());
            return (StatusCode::OK, headers, self.bytes(0..self.length));
        };
        let (first, last) = range.to_str().unwrap()["bytes=".len()..].split_once('-').unwrap();
        let (start, end) = match (first.parse::<u64>(), last.parse::<u64>()) {
            (Ok(first), Ok(last)) => (first, self.length.min(last + 1)),
            (Ok(first), _) => (first, self.length),
            (_, count) => (self.length - count.unwrap(), self.length),
        };
        let end = end.min(start + self.longest_range);
        let described = format!("bytes {start}-{}/{}", end - 1, self.length);
        headers.insert("content-range", described.parse().unwrap());
        (StatusCode::PARTIAL_CONTENT, headers, self.bytes(start..end))
    }

    /// Returns how many bytes the origin had to send.
    #[track_caller]
    fn read(&mut self, range: &str) -> usize {
        self.get(&format!("GET | range: bytes={range}"))
    }

    #[track_caller]
    fn get(&mut self, text: &str) -> usize {
        let (_, asked) = message(text);
        let (cache, now) = (&self.world.cache, self.world.now());
        let request = Request {
            rules: &self.world.rules,
            method: &Method::GET,
            target: "/",
            headers: &asked,
            credentials: asked.get("cookie").map(|it| blake3::hash(it.as_bytes()).into()),
        };
        let joined =
            |it: Answer| (it.status, it.headers, [it.body.to_vec(), it.rest.concat()].concat());
        let (mut got, mut next) = match cache.look_up(request, now) {
            Lookup::Hit(answer, background) => (Some(joined(answer)), background),
            Lookup::Miss(mut fetch) => {
                fetch.narrow(request);
                (None, Some(fetch))
            }
            Lookup::Unavailable => unreachable!(),
        };
        let mut sent = 0;
        while let Some(fetch) = next.take() {
            let (status, headers, body) = self.origin(fetch.headers.as_ref().unwrap_or(&asked));
            self.requests += 1;
            sent += body.len();
            let head = Head { status, headers: &headers, held_for: Duration::ZERO, may_keep: true };
            let (answer, storing) = match cache.received(&fetch, request, head, now) {
                Received::Again(again) => {
                    next = Some(again);
                    continue;
                }
                Received::Validated(answer) | Received::Stale(answer) => (joined(answer), None),
                Received::Pass(storing) => match fetch.completion(head, now) {
                    None => ((status, headers, body.clone()), storing),
                    Some(it) => {
                        let whole = [it.before.concat(), body.clone(), it.after.concat()].concat();
                        ((it.status, it.headers, whole), storing)
                    }
                },
            };
            storing.into_iter().for_each(|storing| cache.store(storing, &body));
            got.get_or_insert(answer);
        }
        let (got, right) = (got.unwrap(), self.origin(&asked));
        assert_eq!((got.0, got.1.get("content-range")), (right.0, right.1.get("content-range")));
        assert!(got.2 == right.2, "{text} got the wrong bytes");
        sent
    }
}

#[test]
fn ranges_of_a_file_far_larger_than_the_budget_are_answered_from_its_parts_3_3() {
    let mut file = File::new(LARGE);
    assert_eq!([file.read("0-999"), file.read("1000-1999"), file.read("-500")], [1000, 1000, 500]);
    let near_the_end = format!("{}-", LARGE - 100);
    for held in ["0-999", "10-19", "500-1499", "-500", "-8", &near_the_end] {
        assert_eq!(file.read(held), 0, "{held}");
    }
    assert_eq!(file.requests, 3);
    let several = file.world.ask("GET / | range: bytes=0-0,-1 | if-none-match: \"1\"", "down");
    assert_eq!(several.status, 304);
    for unheld in
        ["GET /", "HEAD /", "GET / | range: bytes=0-2000", "GET / | range: bytes=0-0,2000-2000"]
    {
        assert!(!file.world.hits(unheld), "{unheld}");
    }
    assert!(!file.world.hits("GET / | range: bytes=0-9 | if-range: \"other\""));
}

#[test]
fn only_what_is_missing_is_fetched_until_the_response_is_complete_3_3_and_3_4() {
    let mut file = File::new(1000);
    file.read("100-199");
    file.read("300-399");
    assert_eq!([file.read("150-349"), file.read("0-399"), file.read("-100")], [100, 100, 100]);
    assert_eq!([file.get("GET"), file.get("GET"), file.read("5-994")], [500, 0, 0]);
}

#[test]
fn parts_of_two_versions_never_meet_and_a_change_costs_no_extra_bytes_3_4() {
    for next in ["50-149", "100-199"] {
        let mut file = File::new(LARGE);
        file.read("0-99");
        file.version = 2;
        assert_eq!([file.read(next), file.read("0-49"), file.read("0-49")], [100, 50, 0]);
    }
}

#[test]
fn a_change_under_the_same_validator_is_noticed_by_the_length_or_where_parts_overlap_3_4() {
    for (length, next) in [(LARGE + 1, "5000-5099"), (LARGE, "0-299")] {
        let mut file = File::with("cache-control: max-age=60 | etag: \"constant\"");
        file.read("100-199");
        file.read("1000-1099");
        (file.version, file.length) = (2, length);
        file.read(next);
        assert_eq!(file.read("1000-1099"), 100);
    }
}

#[test]
fn a_part_is_kept_only_with_a_strong_validator_and_if_a_whole_response_would_be_3_4() {
    for (fields, is_kept) in [
        (format!("last-modified: {}", date(-60)), true),
        (format!("last-modified: {}", date(-1)), false),
        (format!("last-modified: {} | etag: W/\"1\"", date(-60)), false),
        ("x-validator: none".into(), false),
        ("etag: \"1\" | content-encoding: gzip".into(), false),
        ("etag: \"1\" | cache-control: private".into(), false),
        ("etag: \"1\" | set-cookie: a=b".into(), false),
    ] {
        let mut file = File::with(&format!("cache-control: max-age=60 | {fields}"));
        file.read("0-9");
        assert_eq!(file.read("0-9") == 0, is_kept, "{fields}");
    }
}

#[test]
fn a_part_that_misdescribes_itself_is_not_kept_3_3() {
    // Each body has six bytes.
    for (described, is_kept) in
        [("0-5/9", true), ("0-4/9", false), ("0-6/9", false), ("0-5/*", false), ("0-5/5", false)]
    {
        let mut world = World::new();
        let part = format!("{} | content-range: bytes {described}", TAGGED.replace("200", "206"));
        world.ask("GET / | range: bytes=0-5", &part);
        assert_eq!(world.hits("GET / | range: bytes=0-1,3-4"), is_kept, "{described}");
    }
}

#[test]
fn parts_are_kept_apart_by_variant_and_by_credentials_4_1() {
    for name in ["x-tenant", "cookie"] {
        let mut file = File::with("cache-control: max-age=60 | etag: \"1\" | vary: x-tenant");
        let mut read =
            |who, range| file.get(&format!("GET | {name}: {who} | range: bytes={range}"));
        let sent = [read("a", "0-9"), read("b", "10-19"), read("b", "0-9"), read("a", "0-9")];
        assert_eq!(sent, [10, 10, 10, 0], "{name}");
    }
}

#[test]
fn one_validation_freshens_every_part_and_never_fetches_the_whole_4_3() {
    for directives in ["max-age=60", "max-age=60, stale-while-revalidate=60"] {
        let mut file = File::with(&format!("cache-control: {directives} | etag: \"#\""));
        file.read("0-9");
        file.read("-10");
        file.world.seconds += 70;
        assert_eq!((file.read("0-9"), file.read("-10"), file.requests), (0, 0, 3));
        file.world.seconds += 70;
        let validation = file.world.ask("GET / | range: bytes=0-9", "down").sent.unwrap();
        assert_eq!(validation["range"], "bytes=0-9");
    }
}

#[test]
fn parts_go_with_a_write_or_with_news_of_another_version_4_4() {
    for (request, response, stay) in [
        ("PUT /", "204", false),
        ("GET /", "404", false),
        ("HEAD /", "200 | etag: \"2\"", false),
        ("HEAD /", "200 | etag: \"1\"", true),
        ("GET /", "503", true),
    ] {
        let mut file = File::new(LARGE);
        file.read("0-9999");
        file.world.ask(request, response);
        assert_eq!(file.world.cache.bytes() > 10_000, stay, "{request} {response}");
        assert_eq!(file.read("0-9") == 0, stay, "{request} {response}");
    }
}

#[test]
fn an_origin_that_sends_another_range_than_was_asked_is_not_asked_so_again() {
    let mut file = File { longest_range: 100, ..File::new(LARGE) };
    file.read("0-9");
    file.read("0-999");
    file.requests = 0;
    assert_eq!((file.read("0-999"), file.requests), (100, 1));
}

#[test]
fn the_parts_in_use_stay_while_a_scan_passes_through_a_bounded_cache() {
    // The first scan meets the limit on bytes, and the second that on the count of parts.
    for (budget, size, count) in [(1 << 20, 10_000, 300), (1 << 30, 1, 4200)] {
        let mut file = File::with("cache-control: max-age=86400 | etag: \"1\"");
        file.world.cache.set_budget(budget);
        let part = |number: u64| format!("{}-{}", number * size, (number + 1) * size - 1);
        file.read("-100");
        for number in 0..count {
            file.world.seconds += 1;
            file.read(&part(number));
            assert_eq!(file.read("-100"), 0);
            assert!(file.world.cache.bytes() <= budget / 2 + 2000);
        }
        file.world.seconds += 1;
        assert_eq!([file.read(&part(count - 1)), file.read(&part(0))], [0, size as usize]);

        let less = file.world.cache.bytes() * 2 / 3;
        assert!(file.world.cache.set_budget(less) <= less);
        assert_eq!(file.read("-100"), 0, "eviction takes the older parts only");
    }
}

#[test]
fn no_sequence_of_reads_and_changes_gets_wrong_bytes_or_costs_more_than_no_cache() {
    let mut random = blake3::Hasher::new().update(b"seed 1").finalize_xof();
    let mut below = |limit: u64| {
        let mut bytes = [0; 8];
        random.fill(&mut bytes);
        u64::from_le_bytes(bytes) % limit
    };
    let mut file = File::new(3000);
    file.world.cache.set_budget(8000);
    let (mut asked, mut sent) = (0, 0);
    for _ in 0..5000 {
        if below(200) == 0 {
            file.version += 1;
            file.world.seconds += 600;
        }
        file.world.seconds += below(2);
        let (start, size) = (below(2700), 1 + below(300));
        let cost = file.read(&format!("{start}-{}", start + size - 1)) as u64;
        assert!(cost <= size);
        asked += size;
        sent += cost;
    }
    assert!(sent < asked * 2 / 3, "{sent} of {asked}");
}
