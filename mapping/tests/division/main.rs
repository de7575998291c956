//! Dividing a reply in batches gives what a tree of the whole gives, with the released digests.
#![allow(clippy::unwrap_used)]

mod digests;
mod random;
mod samples;

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Allowance, DivideOptions, Likeness, Records, Unkept};
use random::Generator;
use samples::{Sample, list, named, ordinary};

/// Grants this many bytes in all.
struct Limit(Cell<usize>);

impl Allowance for Limit {
    fn reserve(&self, bytes: usize) -> bool {
        self.0.get().checked_sub(bytes).map(|left| self.0.set(left)).is_some()
    }
}

fn divide(sample: &Sample, options: DivideOptions<'_>) -> Result<Records, Unkept> {
    let (service, query) = sample.compile();
    service.divide_within(&query, &sample.reply, options)
}

/// Checks that batches change nothing, and gives the number of records.
fn check_batches(sample: &Sample, batch_bytes: usize, seed: u64) -> Option<usize> {
    let (service, query) = sample.compile();
    let [tree, batches] = [usize::MAX, batch_bytes].map(|size| {
        service.divide_within(&query, &sample.reply, DivideOptions::default().batch_bytes(size))
    });
    let describe = |divided: &Result<Records, Unkept>| match divided {
        // The two parsers word a fault in their own ways, and a batch has its own line numbers.
        Err(Unkept::Unreadable(_)) => "unreadable".to_owned(),
        other => format!("{other:?}"),
    };
    let brief =
        |divided: &Result<Records, Unkept>| format!("{:?}", divided.as_ref().map(Records::len));
    assert!(
        describe(&tree) == describe(&batches),
        "seed {seed}: {} from a tree, {} from batches, for {sample:?}",
        brief(&tree),
        brief(&batches),
    );
    tree.ok().map(|records| records.len())
}

#[test]
fn batches_give_what_a_tree_gives_whatever_the_selectors() {
    let mut with_records = 0;
    for seed in 0..1000 {
        let mut random = Generator::new(seed);
        let sound = random.xml();
        let sample = if seed % 4 == 0 { random.damage(sound) } else { sound };
        let count = check_batches(&sample, 1 + random.below(120), seed);
        with_records += usize::from(count.is_some_and(|count| count > 1));
    }
    assert!(with_records > 150, "only {with_records} replies had records to compare");
}

#[test]
fn batches_give_what_a_tree_gives_for_the_ready_definitions() {
    for seed in 0..6 {
        let mut random = Generator::new(seed);
        let count = 3 * seed as usize;
        for (name, sample) in ordinary(count) {
            assert_eq!(check_batches(&sample, 1 + random.below(400), seed), Some(count), "{name}");
            check_batches(&random.damage(sample), 1 + random.below(400), seed);
        }
    }
}

#[test]
fn a_reply_can_be_written_again_from_its_records_in_any_encoding() {
    for (name, sample) in ordinary(450) {
        let encoded = [sample.clone().gzipped(), sample.clone().in_one_byte("ISO-8859-1")];
        for encoded in encoded.into_iter().chain([sample.clone().in_utf16().gzipped()]) {
            let records = divide(&encoded, DivideOptions::default()).unwrap();
            assert_eq!((name, records.len(), records.flaw()), (name, 450, None));
            let held = records.whole().body;
            assert!(held.ends_with(&sample.reply.body), "{name}");
            // The made-up bounds of that sample are corrected.
            if name != "wfs 2.0" {
                let again = records.repeat(&records.query, Duration::ZERO).unwrap();
                assert!(again.body == held, "{name}");
            }
        }
    }
}

#[test]
fn a_selector_that_needs_the_whole_tree_works_only_if_the_tree_fits() {
    let reply = format!("<a>{}</a>", list(20_000, "\n", |n| format!("<r><n>{n}</n></r>")));
    let count = |each: &str, mebibytes: usize| {
        let tables = format!("records = {{ each = 'xpath:{each}', at.n = 'xpath:n' }}");
        let limit = Limit(Cell::new(mebibytes << 20));
        divide(&Sample::own(&tables, reply.clone()), DivideOptions::new(&limit)).map(|it| it.len())
    };
    assert_eq!(count("//r[n > 0]", 8), Ok(19_999));
    assert_eq!(count("//r[position() > 1]", 8), Err(Unkept::TooLarge));
    assert_eq!(count("//r[position() > 1]", 100), Ok(19_999));
}

#[test]
fn a_large_reply_is_held_to_the_limits_of_the_parser() {
    let sample = named("places", 1000);
    let deep = "<a>".repeat(130) + &"</a>".repeat(130);
    let with = |bad: &str| sample.text().replace("<p:id>900<", &format!("{bad}<p:id>900<"));
    for (body, expected) in [
        (format!("<!DOCTYPE a>{}", sample.text()), "DTDs are not allowed"),
        (with(&deep), "more than 128 levels"),
        (with("<z:a/>"), "unknown namespace prefix 'z'"),
        (with("<a>"), "not well-formed"),
        (sample.text()[..70_000].to_owned(), "not well-formed"),
    ] {
        match divide(&sample.clone().with_body(body), DivideOptions::default()) {
            Err(Unkept::Unreadable(why)) => assert!(why.contains(expected), "{why}"),
            other => panic!("{expected}: {:?}", other.map(|records| records.len())),
        }
    }
}

#[test]
fn only_a_lenient_division_takes_a_record_outside_the_region() {
    let sample = named("csv", 0).with_body("n,name\n1,a\n9000001,b\n");
    let strict = divide(&sample, DivideOptions::default());
    assert!(matches!(strict, Err(Unkept::Mismatch(_))));
    assert_eq!(divide(&sample, DivideOptions::default().lenient()).unwrap().len(), 2);
}

#[test]
fn pages_of_groups_join_into_one_reply() {
    let tables = "paging = { limit = 'param:limit', offset = 'param:offset' }
        [operation.records]
        group = { each = 'json:$[*]', id = 'json:@.k' }
        each = 'json:@.v[*]'
        id = 'json:@'
        at.n = 'json:@'
        order = 'n'";
    let pages = [(0, r#"[{"k":"a","v":[1,2]},{"k":"b","v":[1]}]"#), (3, r#"[{"k":"b","v":[5]}]"#)];
    let pages = pages.map(|(offset, reply)| {
        let target = format!("/?from=0&to=9&limit=3&offset={offset}");
        let sample = Sample::with_dimension("min = 0\nmax = 9", &target, tables, reply.to_owned());
        Arc::new(divide(&sample, DivideOptions::default()).unwrap())
    });
    let joined = Records::join(&pages).unwrap();
    for (record, (page, there)) in [(0, 0), (0, 1), (0, 2), (1, 0)].into_iter().enumerate() {
        assert_eq!(joined.likeness(record, &pages[page], there), Likeness::Same);
        assert_eq!(joined.position(record), pages[page].position(there));
    }
}
