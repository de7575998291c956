//! The first line is an expression, and the rest, if it is XML, the document to run it on.
#![no_main]

use cellway_xslt::{Budget, XPath};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (expression, rest) = text.split_once('\n').unwrap_or((text, ""));
    let namespaces = [("m".to_owned(), "urn:cellway:maps".to_owned())].into();
    let Ok(path) = XPath::compile(expression, &namespaces) else { return };
    for document in [rest, include_str!("../../examples/find-places.xml")] {
        if let Ok(document) = cellway_xslt::parse(document) {
            let result = path.evaluate(document.root(), &mut Budget::default());
            _ = result.map(|value| value.string().len());
        }
    }
});
