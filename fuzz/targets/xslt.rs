//! A stylesheet, run on a request and on itself.
#![no_main]

use cellway_xslt::{Budget, Stylesheet};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(stylesheet) = Stylesheet::compile(text) else { return };
    for document in [text, include_str!("../../examples/find-places.xml")] {
        if let Ok(document) = cellway_xslt::parse(document) {
            let result = stylesheet.transform(&document, &mut Budget::default());
            _ = result.map(|output| output.to_xml());
        }
    }
});
