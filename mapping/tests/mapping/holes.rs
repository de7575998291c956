//! Filling the holes of a reply that is made from held data gives what searching it gives.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Addresses, Forms, HeldReply, Records};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::*;

const NOW: Duration = Duration::ZERO;
const COUNT: usize = 12;
const PAGE: usize = 4;
const NOTES: [&str; 12] = [
    "plain",
    "ht",
    "http",
    "http://backend:9000",
    "http://backend:9000/svc/ns",
    "http://backend:9000/svc/a?b",
    "http://backend:9000/unrouted",
    "http://backend:90001/svc",
    "https://alias.example/svc/é http://localhost:9000/svc",
    r"http:\/\/backend:9000\/svc\/escaped",
    "http://elsewhere.example/svc?u=http://backend:9000/svc",
    "http://elsewhere.example/",
];

#[derive(Clone, Copy, Debug)]
enum Format {
    Xml,
    Json,
    GroupedJson,
    Csv,
}

/// An origin with records numbered from 0, and notes in them and around them.
struct Origin {
    service: Service,
    format: Format,
    notes: Vec<&'static str>,
}

fn service(keys: &str, tables: &str) -> Service {
    compile(&format!(
        "name = 'it'\norigin = 'http://backend:9000'\npath = '/svc'\naliases = ['alias.example']\n\
         {keys}\ndimension = [{{ name = 'n', min = 0, max = 99 }}]\n\
         [[operation]]\nname = 'rows'\nwhen = 'param:from'\n\
         region.n = {{ low = 'param:from', high = 'param:to' }}\n{tables}"
    ))
}

impl Origin {
    fn new(format: Format, random: &mut StdRng) -> Self {
        let (records, next) = match format {
            Format::Xml => {
                ("each = 'xpath:/*/r', id = 'xpath:@n', at.n = 'xpath:@n'", "xpath:/*/@next")
            }
            Format::Json => {
                ("each = 'json:$.r[*]', id = 'json:@.n', at.n = 'json:@.n'", "json:$.next")
            }
            Format::GroupedJson => (
                "group = { each = 'json:$[*]', id = 'json:@.k' }, each = 'json:@.r[*]', \
                 id = 'json:@.n', at.n = 'json:@.n'",
                "",
            ),
            Format::Csv => ("each = 'csv:*', id = 'csv:n', at.n = 'csv:n'", ""),
        };
        let next = if next.is_empty() { String::new() } else { format!(", next = '{next}'") };
        let tables = format!(
            "records = {{ {records}, order = 'n' }}\nenvelope = {{ constant = true{next} }}\n\
             paging = {{ limit = 'param:limit', offset = 'param:offset' }}"
        );
        let mut notes: Vec<_> = (0..COUNT + 3).map(|_| *NOTES.choose(random).unwrap()).collect();
        if random.random_bool(0.3) {
            notes[random.random_range(0..COUNT + 3)] = "http://www.w3.org/2000/09/xmldsig#";
        }
        Self { service: service("rewrite_addresses = true", &tables), format, notes }
    }

    fn query(&self, range: &Range<usize>, limit: usize, offset: usize) -> Query {
        read(&self.service, &get(&target(range, limit, offset)))
    }

    fn divided(&self, range: Range<usize>, limit: usize, offset: usize) -> Arc<Records> {
        let shown: Vec<_> = range.clone().skip(offset).take(limit).collect();
        let next = format!("http://backend:9000{}", target(&range, limit, offset + shown.len()));
        let list = |separator: &str, write: fn(usize, &str) -> String| {
            shown.iter().map(|&n| write(n, self.notes[n])).collect::<Vec<_>>().join(separator)
        };
        let json = || list(", ", |n, note| format!(r#"{{"n":{n},"note":"{note}"}}"#));
        let [head, between, tail] = self.notes[COUNT..] else { unreachable!() };
        let body = match self.format {
            Format::Xml => format!(
                "<a at='{head}' xmlns:x='http://backend:9000/svc/ns' next='{}'>{}<z>{tail}</z></a>",
                next.replace('&', "&amp;"),
                list("\n", |n, note| format!(
                    "<r n='{n}' xmlns:y='urn:{n}' y:namespace='{note}'>{note}</r>"
                )),
            ),
            Format::Json => {
                format!(r#"{{"a":"{head}","r":[{}],"next":"{next}","z":"{tail}"}}"#, json())
            }
            Format::GroupedJson => {
                format!(r#"[{{"k":"{between}","r":[{}],"z":"{tail}"}}]"#, json())
            }
            Format::Csv => format!("n,{head}\n{}", list("\n", |n, note| format!("{n},{note}"))),
        };
        let divided = self.service.divide(&self.query(&range, limit, offset), &reply(body));
        Arc::new(divided.unwrap())
    }
}

fn target(range: &Range<usize>, limit: usize, offset: usize) -> String {
    format!("/svc?from={}&to={}&limit={limit}&offset={offset}", range.start, range.end - 1)
}

fn addresses(service: &Service) -> Addresses<'_> {
    Addresses {
        origins: &service.origins,
        aliases: &service.aliases,
        everywhere: true,
        public: "https://edge",
        is_routed: &|path| path != "/unrouted",
    }
}

/// Says whether the reply was rewritten.
fn check(service: &Service, held: HeldReply, seed: u64) -> bool {
    let holes = held.address_holes.unwrap();
    let searched = addresses(service).rewrite_reply(&held.reply);
    assert!(!holes.is_empty() || searched.is_none(), "seed {seed}: {:?}", held.reply);
    let filled = addresses(service).fill_holes(&held.reply, holes.clone());
    assert_eq!(format!("{filled:?}"), format!("{searched:?}"), "seed {seed}");

    // An address that is slipped in where there is no hole shows that nothing was searched.
    let slipped = b"http://backend:9000/";
    let mut body = vec![b' '; held.reply.body.len()];
    if let Some(place) = body.get_mut(..slipped.len()) {
        place.copy_from_slice(slipped);
        assert!(addresses(service).fill_holes(&reply(body), holes).is_none(), "seed {seed}");
    }
    searched.is_some()
}

#[test]
fn filling_holes_gives_what_a_search_gives_for_repeats_slices_joins_and_pages() {
    for format in [Format::Xml, Format::Json, Format::GroupedJson, Format::Csv] {
        let mut rewritten = 0;
        for seed in 0..40 {
            let mut random = StdRng::seed_from_u64(seed);
            let origin = Origin::new(format, &mut random);
            let all = origin.divided(0..COUNT, 50, 0);
            let halves = [0..6, 6..COUNT].map(|half| origin.divided(half, 50, 0));
            let pages = [0, 5, 10].map(|offset| origin.divided(0..COUNT, 5, offset));
            let joined = Records::join(&pages).unwrap();
            let moved = all.rearranged((0..COUNT).rev());

            let mut forms = Forms::default();
            let mut answers = Vec::new();
            for records in pages.iter().chain([&all]) {
                forms.learn(records, NOW, Duration::MAX).unwrap();
                answers.push(records.repeat_with_holes(&records.query, NOW).unwrap());
            }
            answers.extend(moved.iter().map(|it| it.repeat_with_holes(&it.query, NOW).unwrap()));

            let range = random.random_range(0..4)..random.random_range(8..=COUNT);
            let mut sources: Vec<Vec<_>> = Vec::new();
            for records in [&*all, &*joined].into_iter().chain(&moved) {
                sources.push(range.clone().map(|n| (records, n)).collect());
            }
            sources.push(range.clone().map(|n| (&*halves[n / 6], n % 6)).collect());
            for found in sources {
                for limit in [50, PAGE] {
                    let query = origin.query(&range, limit, 0);
                    answers.push(forms.answer_with_holes(&query, found.clone(), NOW).unwrap().0);
                }
            }
            for held in answers {
                rewritten += usize::from(check(&origin.service, held, seed));
            }
        }
        assert!(rewritten > 200, "only {rewritten} answers in {format:?} had addresses");
    }
}

fn whole(keys: &str, reply: &Reply) -> (Service, Records) {
    let service = service(keys, "");
    let records = service.divide(&read(&service, &get("/svc?from=0&to=9")), reply).unwrap();
    (service, records)
}

fn repeated(records: &Records) -> HeldReply {
    records.repeat_with_holes(&records.query, NOW).unwrap()
}

#[test]
fn a_whole_reply_has_holes_unless_only_a_search_can_tell() {
    let xml = "<a>http://backend:9000/svc</a>";
    let text = "next: http://backend:9000/svc";
    for body in [xml.into(), text.into(), utf16(xml)] {
        let (service, records) = whole("rewrite_addresses = true", &reply(body));
        assert!(check(&service, repeated(&records), 0));
    }
    let wsdl = "<definitions xmlns='http://schemas.xmlsoap.org/wsdl/'/>";
    for body in [wsdl.into(), utf16(text)] {
        let (_, records) = whole("rewrite_addresses = true", &reply(body));
        assert!(repeated(&records).address_holes.is_none());
    }
}

#[test]
fn holes_count_as_memory_and_are_kept_only_with_rewrite_addresses() {
    let sent = reply(format!("<a>{}</a>", "http://backend:9000/svc ".repeat(1000)));
    let (_, with) = whole("rewrite_addresses = true", &sent);
    let (_, without) = whole("", &sent);
    assert!(repeated(&without).address_holes.is_none());
    assert!(with.memory() >= without.memory() + 4000);
    assert_eq!(with.whole().body, sent.body);
}
