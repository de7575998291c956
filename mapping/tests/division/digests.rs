//! Digests cross the mesh and name files, so they must stay as release 72c85d8 computed them.

use cellway_mapping::{Definition, DivideOptions};

use crate::divide;
use crate::samples::{Sample, list, ordinary};

fn samples() -> Vec<(&'static str, Sample)> {
    let tables = "records = { each = 'json:$[*]', at.n = 'json:@.n' }";
    let empty = |keys, target| Sample::with_dimension(keys, target, tables, "[]".to_owned());
    let mut samples = ordinary(5);
    samples.extend([
        ("exponents", empty("min = -1e20\nmax = 1e20", "/?from=-0.00001&to=1e16")),
        ("text", empty("type = 'text'", "/?from=a%22%27%5C%C3%A5%CC%81&to=z%F4%8F%BF%BF")),
        ("header", Sample::own(tables, "[{\"n\":1}]".to_owned()).with_header("x-shard", "7")),
        ("no records", Sample::own("", "<a b='c'>d<e/></a>".to_owned())),
        ("opaque", Sample::own("", "words".to_owned())),
    ]);
    samples
}

#[test]
fn digests_are_those_of_the_release() {
    let released: [u128; 15] = [
        0x2ecdfa4022be425535acc3ac62596693, // places
        0x2ecdfa4022be425535acc3ac62596693, // places-xslt
        0xeb5404ca4cd0225635503b079a9b4833, // maps
        0xc46a6d76591fe777923dd714d29f8197, // wfs 2.0
        0x7dd3b6ce7f0c1ab4057f8e430f3dddeb, // wfs 1.1
        0x7748619023c82018f93452691ddd500b, // wfs 1.0
        0x2fbb9953c9adf02803f8060b91493cc4, // wfs geojson
        0x81659fe7d067d1de0f8fd7b8b08495cd, // ogcapi
        0x27455b03d7df5ea1245360ca8552ebad, // prometheus
        0x85c9878137fc0f2a0e341a57c485dc21, // csv
        0xa8ce90905d6a22d96c33f08618e2045f, // exponents
        0xa22b343506c835e91868a203d465beb6, // text
        0x2d622d6807a88a5fcb98c5f912ab14cd, // header
        0x2f2b4604c109f2ee179011232386c35a, // no records
        0x85084a41c4dd0efd66dbeaeaf440192c, // opaque
    ];
    for ((name, sample), released) in samples().into_iter().zip(released) {
        let records = divide(&sample, DivideOptions::default().batch_bytes(1)).unwrap();
        assert_eq!(records.digest(), released, "{name}");
    }
}

/// The definition, the reply and the digest are those of a replica in `tests/release/fixtures`.
#[test]
fn a_stored_replica_keeps_the_digest_in_its_file_name() {
    let toml = "name = 'dots'\norigin = 'http://127.0.0.1:1'\npath = '/dots'\nttl = '1h'
        dimension = [{ name = 'x', min = 0, max = 128 }, { name = 'y', min = 0, max = 128 }]
        [[operation]]
        name = 'Find'
        when = 'param:w'
        region.x = { low = 'param:w', high = 'param:e' }
        region.y = { low = 'param:s', high = 'param:n' }
        [operation.records]
        each = 'json:$.dots[*]'
        at = { x = 'json:@.x', y = 'json:@.y' }";
    let dots = list(81, ",", |n| {
        let (x, y) = (16 + n / 9, 40 + n % 9);
        format!(r#"{{"id":{},"x":{x},"y":{y},"label":""}}"#, 128 * x + y)
    });
    let target = "/dots?w=15.9&e=24.1&s=39.9&n=48.1";
    let reply = format!(r#"{{"dots":[{dots}]}}"#);
    let sample = Sample::new(Definition::new("dots.toml", toml), target, reply);
    let records = divide(&sample, DivideOptions::default()).unwrap();
    assert_eq!(records.digest(), 0x172885dd48268979f54b684dd61f9dc4);
}
