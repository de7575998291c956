//! Every stylesheet under `cases/` gives what xsltproc gives.
//!
//! `cases/GROUP/NAME.xsl` is applied to `cases/GROUP/input.xml`. To add a case, run
//! `xsltproc NAME.xsl input.xml > NAME.out` in its folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use cellway_xslt::{Budget, Error, Stylesheet, parse, roxmltree};

#[test]
fn stylesheets_give_their_expected_outputs() {
    check_every_case(|stylesheet, input| {
        transform(&read(stylesheet), &read(input))
            .unwrap_or_else(|error| panic!("{}: {error:?}", stylesheet.display()))
    });
}

#[test]
#[ignore = "needs xsltproc"]
fn expected_outputs_are_what_xsltproc_gives() {
    check_every_case(|stylesheet, input| {
        let run = Command::new("xsltproc").arg("--nonet").args([stylesheet, input]).output();
        let run = run.expect("xsltproc is installed");
        assert!(run.status.success(), "{}: {run:?}", stylesheet.display());
        without_framing(&String::from_utf8_lossy(&run.stdout)).to_owned()
    });
}

fn transform(stylesheet: &str, input: &str) -> Result<String, Error> {
    let output =
        Stylesheet::compile(stylesheet)?.transform(&parse(input)?, &mut Budget::default())?;
    Ok(output.to_xml())
}

fn check_every_case(run: impl Fn(&Path, &Path) -> String) {
    let groups = entries(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cases"));
    let mut cases: Vec<_> = groups.iter().flat_map(|group| entries(group)).collect();
    cases.retain(|path| path.extension().is_some_and(|extension| extension == "xsl"));
    assert!(cases.len() >= 50, "only {} cases were found", cases.len());

    let mut failures = Vec::new();
    for case in cases {
        let expected = canonical(without_framing(&read(&case.with_extension("out"))));
        let actual = canonical(&run(&case, &case.with_file_name("input.xml")));
        if actual != expected {
            failures.push(format!("{}\nexpected {expected}\n     got {actual}", case.display()));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}

/// Drops the XML declaration, and the line ends that xsltproc adds with it.
fn without_framing(output: &str) -> &str {
    match output.strip_prefix("<?xml ").and_then(|rest| rest.split_once("?>\n")) {
        Some((_, content)) => content.strip_suffix('\n').unwrap_or(content),
        None => output,
    }
}

/// Equal for two outputs just when their canonical XML is: prefixes, namespaces
/// in scope and white space count; attribute order and ways of escaping do not.
fn canonical(content: &str) -> String {
    let wrapped = format!("<output>{content}</output>");
    let document =
        roxmltree::Document::parse(&wrapped).unwrap_or_else(|error| panic!("{error} in {content}"));
    describe(document.root_element())
}

fn describe(node: roxmltree::Node<'_, '_>) -> String {
    if !node.is_element() {
        return format!("{node:?}");
    }
    let source = node.document().input_text();
    let name = source[node.range().start + 1..].split([' ', '/', '>']).next().unwrap_or("");
    let namespaces = node.namespaces().filter(|namespace| !namespace.uri().is_empty());
    let mut settings: Vec<_> = namespaces
        .map(|ns| format!(" xmlns:{}={:?}", ns.name().unwrap_or(""), ns.uri()))
        .chain(node.attributes().map(|a| format!(" {}={:?}", &source[a.range_qname()], a.value())))
        .collect();
    settings.sort();
    let children: String = node.children().map(describe).collect();
    format!("<{name}{}>{children}</>", settings.concat())
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).expect("the folder is readable");
    entries.map(|entry| entry.expect("the entry is readable").path()).collect()
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}
