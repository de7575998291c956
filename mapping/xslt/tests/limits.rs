//! Hostile documents, expressions and stylesheets end in an error, on the 2 MiB
//! stack of a worker thread, while large honest ones fit the default budget.

mod common;

use std::collections::BTreeMap;

use cellway_xslt::{Budget, Error, Stylesheet, ValueTemplate, XPath, parse, roxmltree};
use common::{root_template, run, stylesheet};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn on_small_stack(test: impl FnOnce() + Send + 'static) {
    let thread = std::thread::Builder::new().stack_size(2 << 20).spawn(test);
    thread.expect("a thread starts").join().expect("the test passes");
}

fn nest(open: &str, inner: &str, close: &str, depth: usize) -> String {
    [&open.repeat(depth), inner, &close.repeat(depth)].concat()
}

fn numbered(count: usize, piece: impl Fn(usize) -> String) -> String {
    (0..count).map(piece).collect()
}

fn records(count: usize) -> String {
    let record = |n| format!("<i id='{n}'><v>{}</v></i>", n * 7919 % count);
    format!("<r>{}</r>", numbered(count, record))
}

fn evaluate(source: &str, input: &str, mut budget: Budget) -> Result<String, Error> {
    let document = parse(input)?;
    let value = XPath::compile(source, &BTreeMap::new())?.evaluate(document.root(), &mut budget)?;
    Ok(value.string().into_owned())
}

#[test]
fn documents_that_are_costly_to_parse_are_refused() {
    let attributes = |count| format!("<a{}/>", numbered(count, |n| format!(" a{n}='>'")));
    let namespaces = |count| numbered(count, |n| format!(" xmlns:p{n}='u'"));
    let cases = [
        ("<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>".to_owned(), "DTD"),
        (nest("<a>", "<b/>", "</a>", 128), "nested"),
        ("<a>".repeat(100_000), "nested"),
        (nest("<a b='/>'><!--></a>--><![CDATA[</a>]]><?p </a>?>", "", "</a>", 129), "nested"),
        (attributes(257), "attributes"),
        (format!("<a{0}><b{0}/></a>", namespaces(65)), "namespace declarations"),
        (format!("<a xmlns='{}'/>", "u".repeat(513)), "URI"),
        (format!("<{}/>", "a".repeat(513)), "name"),
        ("<a b='".to_owned(), "well-formed"),
    ];
    for (text, reason) in cases {
        let error = parse(&text).expect_err(reason);
        assert!(error.message.contains(reason), "{error}");
        assert_eq!(error.line, Some(1));
    }
    for text in [
        nest("<a>", "", "</a>", 128),
        attributes(256),
        format!("<a>{}</a>", numbered(1000, |n| format!("<b xmlns:n{n}='u'></b>"))),
        "\u{feff}<?xml version='1.0' encoding='UTF-16'?><a><![CDATA[<!DOCTYPE é>]]></a>".to_owned(),
    ] {
        parse(&text).unwrap();
    }
}

#[test]
fn expressions_may_be_long_but_not_deep() {
    on_small_stack(|| {
        let input = nest("<a>", "1", "</a>", 128);
        let every_level = "0 or 1 and 1 = 1 < 1 + 1 * -x | a[";
        for (open, close) in [("(", ")"), ("string(", ")"), ("a[", "]"), (every_level, "]")] {
            evaluate(&nest(open, "1", close, 32), &input, Budget::default()).unwrap();
            let error = evaluate(&nest(open, "1", close, 10_000), &input, Budget::default());
            assert!(error.unwrap_err().message.contains("nested"));
        }
        for link in ["1+", "-", "a|", "./", "0 or ", "1="] {
            evaluate(&(link.repeat(50_000) + "a"), &input, Budget::default()).unwrap();
        }
    });
}

#[test]
fn the_deepest_stylesheet_runs_on_the_deepest_document() {
    on_small_stack(|| {
        let deepest = nest("0 or 1 and 1 = 1 &lt; 1 + 1 * -x | a[", "1", "]", 32);
        let inner = format!("<xsl:copy-of select='.'/><xsl:value-of select='{deepest}'/>");
        let input = nest("<a>", "1", "</a>", 128);
        for (open, close, depth) in [
            ("<b>", "</b>", 125),
            ("<xsl:for-each select='.'>", "</xsl:for-each>", 125),
            ("<xsl:element name='b'>", "</xsl:element>", 125),
            ("<xsl:variable name='v'>", "</xsl:variable>", 125),
            (
                "<xsl:apply-templates select='x'><xsl:with-param name='p'>",
                "</xsl:with-param></xsl:apply-templates>",
                62,
            ),
        ] {
            let output = run(&root_template(&nest(open, &inner, close, depth)), &input).unwrap();
            assert!(format!("{output:?}").len() > output.to_xml().len());
        }
        let pattern = format!("{}a[{}]", "a/".repeat(31), nest("a[", "1", "]", 31));
        run(&format!("<xsl:template match='{pattern}'/>"), &input).unwrap();
    });
}

#[test]
fn a_document_that_skipped_the_depth_check_cannot_overflow_the_stack() {
    on_small_stack(|| {
        let text = nest("<a>", "1", "</a>", 20_000);
        let document = roxmltree::Document::parse(&text).unwrap();
        let transform = |rules: &str| {
            let compiled = Stylesheet::compile(&stylesheet(rules)).unwrap();
            compiled.transform(&document, &mut Budget::default())
        };
        assert_eq!(transform("").unwrap().to_xml(), "1");
        assert!(transform(&root_template("<xsl:copy-of select='.'/>")).is_err());
    });
}

/// A template that calls itself, starting with `$p` as "x".
fn recursion(body: &str) -> String {
    format!(
        "<xsl:template match='/' name='t'><xsl:param name='p' select='\"x\"'/>{body}</xsl:template>"
    )
}

fn call_with(parameter: &str) -> String {
    format!(
        "<xsl:call-template name='t'><xsl:with-param name='p'{parameter}</xsl:with-param>\
         </xsl:call-template>"
    )
}

#[test]
fn runaway_stylesheets_stop() {
    let again = "<xsl:call-template name='t'/>";
    let twice = call_with(" select='concat($p, 1)'>").repeat(2);
    let for_all = |body: &str, depth| {
        root_template(&nest("<xsl:for-each select='//i'>", body, "</xsl:for-each>", depth))
    };
    let cases = [
        (recursion(again), "templates are nested"),
        (recursion("<xsl:apply-templates select='.'/>x"), "templates are nested"),
        (
            recursion(&format!("<xsl:variable name='v'>{again}</xsl:variable>")),
            "templates are nested",
        ),
        (recursion(&format!("<a>{again}</a>")), "output is nested"),
        (recursion(&call_with("><a><xsl:copy-of select='$p'/></a>")), "output is nested"),
        (
            recursion(&format!("<xsl:if test='string-length($p) &lt; 60'>{twice}</xsl:if>")),
            "budget",
        ),
        (recursion(&call_with(" select='concat($p, $p)'>")), "budget"),
        (
            recursion(&call_with("><a/><xsl:copy-of select='$p'/><xsl:copy-of select='$p'/>")),
            "memory",
        ),
        (for_all("", 4), "budget"),
        (for_all("<xsl:copy-of select='/'/>", 1), "budget"),
        (for_all(&"x".repeat(100_000), 1), "memory"),
        (for_all("<xsl:for-each select='//i'><xsl:sort select='v'/></xsl:for-each>", 1), "steps"),
        (for_all("<xsl:if test='//i[//i[//i = 0]]'/>", 1), "budget"),
        ("<xsl:key name='k' match='*' use='//v'/>".to_owned(), "budget"),
    ];
    on_small_stack(move || {
        for (rules, reason) in cases {
            let error = run(&rules, &records(1000)).expect_err(&rules);
            assert!(error.message.contains(reason), "{rules}: {error}");
            assert_eq!(error.line, Some(2), "{rules}");
        }
        let backtracking = format!("<xsl:template match='b{}'/>", "//a".repeat(20));
        let error = run(&backtracking, &nest("<a>", "", "</a>", 100)).unwrap_err();
        assert!(error.message.contains("steps"), "{error}");
    });
}

#[test]
fn reading_long_text_is_charged() {
    let input = format!("<r>{}</r>", "1".repeat(100_000));
    for source in ["string-length(r)", "r = 1", "contains(r, 'x')", "sum(r)", "r != r"] {
        assert!(evaluate(source, &input, Budget::new(1000, 1 << 20)).is_err(), "{source}");
    }
}

#[test]
fn numbers_that_are_slow_to_round_are_charged_for_it() {
    let sum = |number: &str| {
        let input = format!("<r>{}</r>", format!("<v>{number}</v>").repeat(100));
        evaluate("sum(r/v)", &input, Budget::new(2000, 1 << 20))
    };
    assert!(sum("2.2250738585072011360574097967091319759348195463516456e-308").is_err());
    assert!(sum("59.91333333333333333333333333").is_ok());
    assert!(sum("0.00000000000000000000000000").is_ok());
}

#[test]
fn oversized_stylesheets_are_refused() {
    let namespaces = numbered(100, |n| format!(" xmlns:p{n}='{}'", "u".repeat(500)));
    for (body, reason) in [
        ("<a/>".repeat(70_000), "larger"),
        (format!("<a{namespaces}>{}</a>", "<b/>".repeat(1000)), "namespaces"),
    ] {
        let error = Stylesheet::compile(&stylesheet(&root_template(&body))).unwrap_err();
        assert!(error.message.contains(reason), "{error}");
    }
}

#[test]
fn a_descendant_search_is_one_scan_that_keeps_only_its_matches() {
    let input = records(1000).replace("</r>", "<south>7</south></r>");
    assert_eq!(evaluate("//south", &input, Budget::new(3010, 64)).unwrap(), "7");
    assert_eq!(evaluate("string(//v)", &input, Budget::new(20, 64)).unwrap(), "0");
}

#[test]
fn large_honest_work_fits_the_default_budget() {
    let text = records(30_000);
    let document = parse(&text).unwrap();
    let (field, mut budget) = (XPath::compile("v", &BTreeMap::new()).unwrap(), Budget::default());
    for record in document.root_element().children() {
        assert!(field.evaluate(record, &mut budget).unwrap().boolean());
    }

    let stripes = "<xsl:template match='i[position() mod 2 = 0]'><a/></xsl:template>";
    assert_eq!(run(stripes, &records(5000)).unwrap().elements().count(), 2500);
    let join = root_template("<xsl:value-of select='//v = //@id and not(//v > //none)'/>");
    assert_eq!(run(&join, &records(10_000)).unwrap().to_xml(), "true");
    let count_up = format!(
        "<xsl:if test='string-length($p) &lt; 2000'><a/>{}</xsl:if>",
        call_with(" select='concat($p, 1)'>")
    );
    assert_eq!(run(&recursion(&count_up), "<r/>").unwrap().elements().count(), 1999);
}

const SAMPLE: &str = "<r xmlns:p='u' a='é'>1<a xml:id='i'>2<?p?></a><!--c--><p:b>𝄞</p:b></r>";

fn pieces(choices: &'static str, most: usize) -> impl Strategy<Value = String> {
    let piece = prop::sample::select(choices.split('~').collect::<Vec<_>>());
    prop::collection::vec(piece, 0..most).prop_map(|pieces| pieces.concat())
}

/// Mostly valid expressions, so that evaluation is reached.
fn expression() -> impl Strategy<Value = String> {
    let leaves = "/~.~..~//@*~//node()~//namespace::*~//a/preceding::node()~\
                  'é𝄞'~''~'#,0.0%'~0~1e308~(0 div 0)~-2.5~last()";
    let shapes = "(A)[B]~A | B~A = B~A < B~A mod B~(A)/following::*~substring(A, B)~\
                  substring(A, 2, B)~translate(A, B, 'x')~\
                  format-number(A, B)~substring-after(A, B)~lang(A)~id(A)~name(A)~sum(A)~round(A)";
    let choice = |list: &'static str| prop::sample::select(list.split('~').collect::<Vec<_>>());
    choice(leaves).prop_map(String::from).prop_recursive(3, 12, 2, move |inner| {
        (choice(shapes), inner.clone(), inner)
            .prop_map(|(shape, a, b)| shape.replace('A', &a).replace('B', &b))
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_expression_panics(source in prop_oneof![
        expression(),
        pieces("/~//~(~)~[~]~@~*~.~::~:~$~'~\"~{~}~,~|~-~1~e~é~a~ ~div~self~text~name~key", 12),
        any::<String>(),
    ]) {
        let _ = evaluate(&source, SAMPLE, Budget::default());
        let _ = ValueTemplate::compile(&source, &BTreeMap::new(), &[]);
    }

    #[test]
    fn no_document_panics(text in pieces(
        "<a>~</a>~<a~<~>~/>~ b=~xmlns~:~'~\"~<!--~-->~<![CDATA[~]]>~<?~?>~<!~é~&", 12,
    )) {
        let _ = parse(&text);
    }

    #[test]
    fn any_output_is_well_formed(body in pieces(
        "<xsl:copy-of select='//@*'/>~<xsl:copy-of select='//namespace::*'/>~\
         <xsl:copy-of select='/'/>~\
         <xsl:attribute name='p:a' namespace='v'/>~<xsl:attribute name='xml:a' namespace='u'/>~\
         <xsl:attribute name='a' namespace='w'/>~<xsl:attribute name='p:a' namespace=''/>~\
         <p:c xmlns:p='w'/>", 6,
    ), name in prop::sample::select(vec!["e", "p:e", "xml:e"]), uri in pieces("u~v", 2)) {
        let element = format!("<xsl:element name='{name}' namespace='{uri}'>{body}</xsl:element>");
        if let Ok(output) = run(&root_template(&element), SAMPLE) {
            prop_assert!(parse(&output.to_xml()).is_ok(), "{}", output.to_xml());
        }
    }
}
