//! What a division really allocates is covered by what it reserves.
//!
//! The allocator counts for the whole process, so this binary has just one test.
#![allow(clippy::unwrap_used)]

#[path = "division/samples.rs"]
mod samples;

use std::alloc::System;
use std::cell::Cell;

use cap::Cap;
use cellway_mapping::{Allowance, DivideOptions, Unkept};
use samples::{Sample, envelope, list, named, ordinary};

#[global_allocator]
static ALLOCATOR: Cap<System> = Cap::new(System, usize::MAX);

const MIB: usize = 1 << 20;
/// What a division may allocate beyond its reservations.
const UNRESERVED: usize = 4 << 10;

/// Lets the allocator give out only what has been reserved. So memory that is taken before it is
/// reserved, even for a moment, aborts the test.
struct Enforced {
    before: usize,
    reserved: Cell<usize>,
    limit: usize,
}

impl Allowance for Enforced {
    fn reserve(&self, bytes: usize) -> bool {
        let total = self.reserved.get() + bytes;
        if total > self.limit {
            return false;
        }
        self.reserved.set(total);
        ALLOCATOR.set_limit(self.before + total + UNRESERVED).is_ok()
    }
}

struct Outcome {
    records: Result<usize, Unkept>,
    reserved: usize,
    /// The size of the body as it is held.
    body: usize,
}

fn measure(name: &str, sample: &Sample, limit: usize, shares_body: bool) -> Outcome {
    let (service, query) = sample.compile();
    let allowance = Enforced { before: ALLOCATOR.allocated(), reserved: Cell::new(0), limit };
    let options = DivideOptions::new(&allowance);
    let options = if shares_body { options.sharing_body() } else { options };
    ALLOCATOR.set_limit(allowance.before + UNRESERVED).unwrap();
    let divided = service.divide_within(&query, &sample.reply, options);
    ALLOCATOR.set_limit(usize::MAX).unwrap();

    let kept = ALLOCATOR.allocated().saturating_sub(allowance.before);
    let reserved = allowance.reserved.get();
    let body = divided.as_ref().map_or(0, |records| records.whole().body.len());
    println!("{name}: body {body}, reserved {reserved}, kept {kept}");
    if let Ok(records) = &divided {
        let kept = kept + if shares_body { body } else { 0 };
        let stated = records.memory();
        let is_truthful = kept <= stated + UNRESERVED && stated <= kept + kept / 4 + UNRESERVED;
        assert!(is_truthful, "{name} says that it takes {stated} bytes, but takes {kept}");
    }
    Outcome { records: divided.map(|records| records.len()), reserved, body }
}

#[test]
fn reservations_cover_what_is_allocated() {
    ordinary_replies_need_less_than_their_size_beside_the_body();
    other_encodings_need_one_more_copy_for_each_stage();
    extreme_replies_are_covered_or_declined();
    a_gzip_bomb_takes_no_memory();
}

fn ordinary_replies_need_less_than_their_size_beside_the_body() {
    for (name, sample) in ordinary(3) {
        let outcome = measure(name, &sample, MIB / 4, false);
        assert_eq!(outcome.records, Ok(3), "{name}");
    }
    let same_format = ["places-xslt", "maps", "wfs 1.0", "wfs geojson"];
    for (name, sample) in ordinary(20_000).iter().filter(|(name, _)| !same_format.contains(name)) {
        let outcome = measure(name, sample, usize::MAX, true);
        assert_eq!(outcome.records, Ok(20_000), "{name}");
        // Its records are lines, each of which keeps a shape with two vertices.
        let shapes = if *name == "wfs 2.0" { 20_000 * (104 + 2 * 16) } else { 0 };
        assert!(outcome.reserved < outcome.body + shapes + MIB / 4, "{name}");
    }
}

fn other_encodings_need_one_more_copy_for_each_stage() {
    let csv = named("csv", 20_000);
    let plain = measure("plain", &csv, usize::MAX, true);
    let declared = format!("<?xml version='1.0' encoding='latin1'?><a>{}</a>", "x".repeat(MIB));
    for (name, sample, copies) in [
        ("copied", csv.clone(), 1),
        ("gzip", csv.clone().gzipped(), 1),
        ("latin-1", csv.clone().in_one_byte("ISO-8859-1"), 1),
        ("windows-1252", csv.clone().in_one_byte("windows-1252"), 1),
        ("gzipped utf-16", csv.in_utf16().gzipped(), 2),
    ] {
        let outcome = measure(name, &sample, plain.reserved + copies * plain.body + MIB, false);
        assert_eq!(outcome.records, Ok(20_000), "{name}");
    }
    assert_eq!(measure("declared", &Sample::own("", declared), usize::MAX, false).records, Ok(0));
}

fn extreme_replies_are_covered_or_declined() {
    let xml = |more: &str, reply: String| {
        let tables = format!("[operation.records]\neach = 'xpath://r'\nat.n = 'xpath:@n'\n{more}");
        Sample::own(&tables, envelope(&reply))
    };
    let json = |more: &str, reply: String| {
        let tables =
            format!("[operation.records]\neach = 'json:$.r[*]'\nat.n = 'json:@[0]'\n{more}");
        Sample::own(&tables, reply)
    };
    let csv = |reply: String| {
        let tables = "records = { each = 'csv:*', id = 'csv:n', at.n = 'csv:n' }";
        Sample::own(tables, reply)
    };
    let many = |item: fn(usize) -> String, separator| list(50_000, separator, item);
    let elements = many(|n| format!("<e{n} a='&lt;' xmlns:q='u'>&amp;</e{n}>\n"), "");
    let numbers = many(|n| n.to_string(), ",");
    let by_id = "id = 'json:@[1]'\norder = 'id'";
    let groups = "group = { each = 'json:$.g[*]', id = 'json:@.k' }";
    let labels = many(|_| "\"\":0".to_owned(), ",");
    let holes = "[operation.envelope]\nnow = 'json:$.x[*]'";
    let escapes = "\\n".repeat(MIB / 2);
    let mixed_ids = many(|n| format!("[{n},\"{}.{n}\"]", n / 40_000), ",");
    let small_groups = many(|n| format!(r#"{{"k":{n},"r":[[1]]}}"#), ",");
    for (name, sample, count) in [
        ("a million rows", csv(format!("n\n{}", "1\n2\n".repeat(500_000))), 1_000_000),
        ("tiny elements", xml("", many(|n| format!("<r n='{}'/>", n % 9), "")), 50_000),
        ("ids of several kinds", json(by_id, format!(r#"{{"r":[{mixed_ids}]}}"#)), 50_000),
        ("tiny groups", json(groups, format!(r#"{{"g":[{small_groups}]}}"#)), 50_000),
        ("huge labels", json(groups, format!(r#"{{"g":[{{"k":{{{labels}}},"r":[[1]]}}]}}"#)), 1),
        ("a huge element", xml("id = 'xpath:.'", format!("<r n='1'>{elements}</r>")), 1),
        (
            "a huge node-set",
            xml("id = 'xpath:count(.//@* | .//*)'", format!("<r n='1'>{elements}</r>")),
            1,
        ),
        (
            "a huge text",
            xml("id = 'xpath:.'", format!("<r n='1'>{}</r>", "&lt;a".repeat(MIB / 4))),
            1,
        ),
        ("a huge string", json(by_id, format!(r#"{{"r":[[1,"{escapes}"]]}}"#)), 1),
        ("a huge XML envelope", xml("", format!("{elements}<r n='1'/>")), 1),
        ("a huge JSON envelope", json("", format!(r#"{{"x":[{numbers}],"r":[[1]]}}"#)), 1),
        ("a huge header line", csv(format!("n,{numbers}\n1,{numbers}")), 1),
        ("many holes", json(holes, format!(r#"{{"x":[{numbers}],"r":[[1]]}}"#)), 1),
        ("XML in one piece", Sample::own("", envelope(&elements)), 0),
        ("JSON in one piece", Sample::own("", format!("[{numbers}]")), 0),
    ] {
        let outcome = measure(name, &sample, usize::MAX, false);
        assert_eq!(outcome.records, Ok(count), "{name}");
        let declined = measure(name, &sample, outcome.reserved / 3, false);
        assert_eq!(declined.records, Err(Unkept::TooLarge), "{name}");
    }
    let nested = measure("deep JSON", &json("", "[".repeat(MIB)), MIB / 8, true);
    assert!(matches!(nested.records, Err(Unkept::Unreadable(_))));
}

fn a_gzip_bomb_takes_no_memory() {
    let member = Sample::own("", " ".repeat(MIB)).gzipped();
    for (mebibytes, limit) in [(40, usize::MAX), (8, 4 * MIB)] {
        let bomb = member.clone().with_body(member.reply.body.repeat(mebibytes));
        let outcome = measure("gzip bomb", &bomb, limit, false);
        assert_eq!(outcome.records, Err(Unkept::TooLarge));
        assert!(outcome.reserved < MIB);
    }
}
