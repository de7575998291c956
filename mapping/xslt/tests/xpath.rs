//! Expressions and value templates, through the API that selectors use.

use std::collections::BTreeMap;

use cellway_xslt::{Budget, Element, Node, Output, Stylesheet, Value, ValueTemplate, XPath, parse};

const DOCUMENT: &str = concat!(
    r#"<r xmlns:q="urn:p" xml:lang="en-GB"><a id="1" k="x">1<b>2</b></a><!--c-->"#,
    r#"<a id="2"><b>3</b><b>4</b></a><?pi data?><q:c q:k="y">5</q:c>"#,
    r#"<div xmlns="urn:d"><mod xmlns="">6</mod></div></r>"#,
);

fn namespaces() -> BTreeMap<String, String> {
    BTreeMap::from([("p".to_owned(), "urn:p".to_owned())])
}

/// Evaluates each expression at the document element. A node-set is shown as
/// its string-values, joined by `|`.
#[track_caller]
fn check(cases: &[(&str, &str)]) {
    let document = parse(DOCUMENT).expect("the document parses");
    for (source, expected) in cases {
        let xpath = XPath::compile(source, &namespaces()).expect(source);
        let value = xpath.evaluate(document.root_element(), &mut Budget::default()).expect(source);
        assert_eq!(xpath.selects_nodes(), matches!(value, Value::Nodes(_)), "{source}");
        let shown = match &value {
            Value::Nodes(nodes) => {
                nodes.iter().map(Node::string_value).collect::<Vec<_>>().join("|")
            }
            other => other.string().into_owned(),
        };
        assert_eq!(shown, *expected, "{source}");
    }
}

#[test]
fn every_axis_gives_nodes_in_document_order() {
    check(&[
        ("/", "123456"),
        ("child::a", "12|34"),
        ("node()", "12|c|34|data|5|6"),
        ("descendant::b", "2|3|4"),
        ("a[1]/descendant-or-self::node()", "12|1|2|2"),
        ("//b/parent::a/@id", "1|2"),
        ("(//b)[3]/ancestor::*", "123456|34"),
        ("(//b)[3]/ancestor-or-self::*[2]", "34"),
        ("a[1]/following-sibling::*", "34|5|6"),
        ("p:c/preceding-sibling::a", "12|34"),
        ("p:c/preceding-sibling::a[1]", "34"),
        ("string(p:c/preceding-sibling::a)", "12"),
        ("a[1]/following::b", "3|4"),
        ("(//b)[3]/preceding::*", "12|2|3"),
        ("a/attribute::*", "1|x|2"),
        ("namespace::q", "urn:p"),
        ("count(//mod/namespace::*)", "2"),
        ("*/self::p:*", "5"),
        ("//b | a/@k | a[1]", "12|x|2|3|4"),
    ]);
}

#[test]
fn attributes_and_namespaces_have_parents_but_no_siblings() {
    check(&[
        ("a/@k/..", "12"),
        ("a/@k/following::b", "2|3|4"),
        ("a[2]/@id/preceding::b", "2"),
        ("a/@id/following-sibling::node()", ""),
        ("a/@k/node()", ""),
        ("a/@k/self::*", ""),
        ("a/@k//.", "x"),
        ("name(namespace::xml/..)", "r"),
    ]);
}

#[test]
fn predicates_count_within_their_step() {
    check(&[
        ("//b[1]", "2|3"),
        ("(//b)[1]", "2"),
        ("//b[last()]", "2|4"),
        ("//b[. > 2][1]", "3"),
        ("//b[1][. > 2]", "3"),
        ("//b[not(position() = 1)]", "4"),
        ("//b[1 + 1]", "4"),
        ("//a[b[2]]", "34"),
        ("a[0] | a[1.5] | a[3] | a[-1]", ""),
        ("a['0']", "12|34"),
    ]);
}

#[test]
fn names_are_matched_by_uri_and_shown_as_written() {
    check(&[
        ("name(p:c)", "q:c"),
        ("name(p:c/@p:k)", "q:k"),
        ("p:c/@k | c | div", ""),
        ("namespace-uri(*[last()])", "urn:d"),
        ("namespace-uri(//mod)", ""),
        ("local-name(processing-instruction('pi'))", "pi"),
        ("name(comment())", ""),
        ("@xml:lang", "en-GB"),
        ("generate-id(a) = generate-id(a/@id)", "false"),
    ]);
}

#[test]
fn operator_names_can_be_element_names() {
    check(&[
        ("//mod mod 4", "2"),
        ("* * *", "144"),
        ("div div div", "NaN"),
        ("or or and", "false"),
        ("a -1", "11"),
        ("a-1", ""),
        ("child :: a [ 1 ] / text ( )", "1"),
    ]);
}

#[test]
fn comparisons_convert_as_the_specification_says() {
    check(&[
        ("//b = 3 and //b != 3", "true"),
        ("//b = a", "false"),
        ("//b = //@id", "true"),
        ("a/@k != a/@k", "false"),
        ("//b != x", "false"),
        ("//b < //@*", "false"),
        ("//b <= //@*", "true"),
        ("4 < //b", "false"),
        ("x < true()", "true"),
        ("2 > true()", "true"),
        ("2 = true()", "true"),
        ("'a' < 'b'", "false"),
        ("'1.0' = '1'", "false"),
        ("0 div 0 != 0 div 0", "true"),
        ("1 = 2 = 0", "true"),
        ("1 or 0 and 0", "true"),
    ]);
}

#[test]
fn numbers_are_read_and_written_exactly() {
    check(&[
        ("0.1 + 0.2", "0.30000000000000004"),
        ("1e21", "1000000000000000000000"),
        ("number('1e-07')", "0.0000001"),
        ("number('\n-.5 ')", "-0.5"),
        ("number('1e')", "NaN"),
        ("number('Infinity')", "NaN"),
        ("number('-inf')", "NaN"),
        ("number('.')", "NaN"),
        ("number('\u{a0}1')", "NaN"),
        ("-0", "0"),
        ("1 div -0", "-Infinity"),
        ("--'3'", "3"),
        ("round(0.49999999999999994)", "0"),
        ("1 div round(-0.5)", "-Infinity"),
        ("round(1 div 0)", "Infinity"),
        ("boolean(0 div 0)", "false"),
        ("format-number(1e21, '#,###')", "1,000,000,000,000,000,000,000"),
        ("format-number(5, \"'#'0 o''clock\")", "#5 o'clock"),
    ]);
}

#[test]
fn substrings_count_characters() {
    check(&[
        ("substring('aé𝄞z', 2, 2)", "é𝄞"),
        ("substring('12345', 0, 3)", "12"),
        ("substring('12345', 2, -1)", ""),
        ("substring('12345', 1, 0 div 0)", ""),
        ("substring('12345', -1 div 0, 1 div 0)", ""),
        ("substring('12345', -1 div 0)", "12345"),
        ("substring('12345', 9)", ""),
    ]);
}

#[test]
fn faulty_expressions_are_refused_with_a_reason() {
    let cases = [
        ("", "ends too soon"),
        ("a/", "ends too soon"),
        ("a[1", "add `]`"),
        ("a b", "`b` is out of place"),
        ("a/count(b)", "not a function call"),
        ("sibling::a", "an axis"),
        ("'open", "never closed"),
        ("a # b", "no meaning"),
        ("x:a", "prefix `x`"),
        ("$v", "`$v` is not defined"),
        ("ends-with(a, 'b')", "no function ends-with()"),
        ("concat('a')", "at least 2 arguments"),
        ("concat('a',)", "out of place"),
        ("count(1)", "needs a node-set"),
        ("'a'/b", "needs a node-set"),
        ("1 | a", "needs a node-set"),
        ("key('k', 1)", "key `k`"),
        ("format-number(1, '0#')", "number pattern"),
    ];
    for (source, reason) in cases {
        let error = XPath::compile(source, &namespaces()).unwrap_err();
        assert!(error.message.contains(reason), "{source}: {error}");
    }
}

#[test]
fn a_value_template_fills_in_variables_and_paths() {
    let document = parse(DOCUMENT).unwrap();
    let variables = ["lat.low", "lat.high"].map(String::from);
    let compile = |source| ValueTemplate::compile(source, &namespaces(), &variables);
    let render = |source, values: &[String]| {
        compile(source).unwrap().render(document.root(), values, &mut Budget::default())
    };
    let values = ["1.50", "2"].map(String::from);

    assert_eq!(render("{$lat.low},{$lat.high + 1}", &values).unwrap(), "1.50,3");
    assert_eq!(render("{{{//p:c}}} {'}'}", &values).unwrap(), "{5} }");
    assert_eq!(render("", &values).unwrap(), "");
    assert!(render("{$lat.high}", &values[..1]).is_err());
    for faulty in ["{", "a}", "{}", "{'}", "{$lon.low}", "{$lat.low/a}"] {
        assert!(compile(faulty).is_err(), "{faulty}");
    }
}

#[test]
fn compiled_forms_can_be_shared_between_threads() {
    fn shareable<T: Send + Sync + std::fmt::Debug>() {}
    shareable::<(XPath, ValueTemplate, Stylesheet, Output, Element)>();
}
