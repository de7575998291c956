//! What xsltproc cannot vouch for: refusals, errors while running, the output
//! tree, and the places where XSLT 1.0 is followed instead of libxslt.

mod common;

use cellway_xslt::{Error, Stylesheet};
use common::{root_template, run, stylesheet};

#[track_caller]
fn check(source: &str, error: Option<Error>, line: u32, reason: &str) {
    let error = error.unwrap_or_else(|| panic!("no error for {source}"));
    assert!(error.message.contains(reason), "{source}: {error}");
    assert!(error.message.contains("; "), "no remedy in: {error}");
    assert_eq!(error.line, Some(line), "{source}: {error}");
}

#[test]
fn unsupported_declarations_are_refused_with_their_line() {
    let cases = [
        ("<xsl:include href='a.xsl'/>", 2, "read files"),
        ("\n<xsl:import href='a.xsl'/>", 3, "read files"),
        ("<xsl:attribute-set name='a'/>", 2, "not supported"),
        ("<xsl:decimal-format/>", 2, "not supported"),
        ("<xsl:namespace-alias/>", 2, "not supported"),
        ("<xsl:function name='f'/>", 2, "not allowed inside xsl:stylesheet"),
        ("<stray/>", 2, "not allowed"),
        ("stray", 1, "cannot hold the text"),
        ("<xsl:output\nindnet='yes'/>", 3, "`indnet`"),
        ("<xsl:template/>", 2, "no `match`"),
        ("<xsl:template name='a' mode='m'/>", 2, "no `match`"),
        ("<xsl:template name='a'/>\n<xsl:template name='a'/>", 3, "twice"),
        ("<xsl:template match='a' priority='high'/>", 2, "not a priority"),
        ("<xsl:template match='a/..'/>", 2, "not a pattern"),
        ("<xsl:template match='1'/>", 2, "not a pattern"),
        ("<xsl:template match='a[current()]'/>", 2, "current()"),
        ("<xsl:param name='v'/><xsl:template match='a[$v]'/>", 2, "variables"),
        ("<xsl:param name='v'/>\n<xsl:variable name='v'/>", 3, "twice"),
        ("<xsl:param name='a' select='$b'/>\n<xsl:param name='b' select='$a'/>", 2, "itself"),
        ("<xsl:key name='k' match='a' use=\"key('k', .)\"/>", 2, "outside xsl:key"),
        ("<xsl:strip-space elements='a/b'/>", 2, "name test"),
        ("\n<xsl:template name='a'></xsl:templat>", 3, "well-formed"),
    ];
    for (source, line, reason) in cases {
        check(source, Stylesheet::compile(&stylesheet(source)).err(), line, reason);
    }
}

#[test]
fn unsupported_instructions_are_refused_even_where_they_cannot_run() {
    let cases = [
        ("<xsl:number/>", 2, "position()"),
        ("\n\n<xsl:for-each-group/>", 4, "not allowed"),
        ("<xsl:apply-imports/>", 2, "not supported"),
        ("<xsl:value-of/>", 2, "no `select`"),
        ("<xsl:value-of select='.'\nseparator=','/>", 3, "`separator`"),
        ("<xsl:value-of\nselect='$v'/>", 3, "`$v`"),
        ("<xsl:value-of select='p:a'/>", 2, "prefix `p`"),
        ("<xsl:value-of select='not()'/>", 2, "1 argument"),
        ("<xsl:copy-of select=\"document('a.xml')\"/>", 2, "read files"),
        ("<xsl:copy-of xmlns:e='urn:e' select='e:node-set(.)'/>", 2, "extension function"),
        ("<e:run xmlns:e='urn:e' xsl:extension-element-prefixes='e'/>", 2, "extension element"),
        ("<a b='{key(name(), 1)}'/>", 2, "computed name"),
        ("<a\nb='{1'/>", 3, "brace"),
        ("<a xsl:use-attribute-sets='s'/>", 2, "named template"),
        ("<a xsl:version='2.0'/>", 2, "version"),
        ("<xsl:text disable-output-escaping='yes'/>", 2, "escaping"),
        ("<xsl:text>\n<b/></xsl:text>", 3, "not allowed"),
        ("<xsl:call-template name='missing'/>", 2, "`missing`"),
        ("<xsl:param name='late'/>", 2, "put it first"),
        ("<xsl:choose/>", 2, "no xsl:when"),
        ("<xsl:choose>\n<xsl:otherwise/><xsl:when test='1'/></xsl:choose>", 3, "last"),
        ("<xsl:for-each select='1'/>", 2, "node-set"),
        ("<xsl:for-each select='*'><a/>\n<xsl:sort/></xsl:for-each>", 3, "put it first"),
        ("<xsl:for-each select='*'><xsl:sort lang='sv'/></xsl:for-each>", 2, "code point"),
        ("<xsl:for-each select='*'><xsl:sort order='up'/></xsl:for-each>", 2, "`up`"),
        ("<xsl:variable name='v'/>\n<xsl:variable name='v'/>", 3, "already"),
        ("<xsl:variable name='v' select='1'>2</xsl:variable>", 2, "cannot hold"),
        ("<xsl:variable name='v'><a/></xsl:variable>\n<a b='{$v/a}'/>", 3, "fragment"),
        ("<a><xsl:variable name='v'/></a>\n<a b='{$v}'/>", 3, "`$v`"),
        ("<xsl:element name='1a'/>", 2, "not an XML name"),
        ("<xsl:attribute name='xmlns:a'/>", 2, "namespace declaration"),
        ("<xsl:processing-instruction name='XML'/>", 2, "cannot name"),
        ("<xsl:message terminate='true'/>", 2, "`yes` or `no`"),
    ];
    for (source, line, reason) in cases {
        let never = root_template(&format!("<xsl:if test='false()'>{source}</xsl:if>"));
        check(source, Stylesheet::compile(&stylesheet(&never)).err(), line, reason);
    }
}

#[test]
fn other_documents_are_not_stylesheets() {
    let later = stylesheet("").replace("'1.0'", "'2.0'");
    for (source, reason) in [("<html/>", "xsl:version"), (&later, "version")] {
        check(source, Stylesheet::compile(source).err(), 1, reason);
    }
}

#[test]
fn errors_while_running_name_the_line() {
    let cases = [
        ("\n<xsl:element name='{r}'/>", 3, "not an XML name"),
        ("<a>text\n<xsl:attribute name='b'/></a>", 3, "before any children"),
        ("<a><xsl:attribute name='b'>\n<c/></xsl:attribute></a>", 2, "only text"),
        ("<xsl:param name='p' select='1'/>\n<xsl:for-each select='$p'/>", 3, "node-set"),
        ("<a b='{format-number(1, r)}'/>", 2, "number pattern"),
    ];
    for (source, line, reason) in cases {
        check(source, run(&root_template(source), "<r>a b</r>").err(), line, reason);
    }
    let circular = "<xsl:variable name='v'><xsl:call-template name='t'/></xsl:variable>\n\
                    <xsl:template name='t'><xsl:value-of select='$v'/></xsl:template>";
    check(circular, run(circular, "<r/>").err(), 2, "itself");
}

#[test]
fn a_terminating_message_becomes_the_error() {
    let body =
        "\n<xsl:message terminate='yes'>no box in <xsl:value-of select='name(*)'/></xsl:message>";
    let error = run(&root_template(body), "<r/>").unwrap_err();
    assert!(error.to_string().ends_with("no box in r"), "{error}");
    assert_eq!(error.line, Some(3));
}

#[test]
fn the_output_can_be_read_as_a_tree() {
    let body = "<m:ranges xmlns:m='urn:m'>text<range low='{r}' m:high='2'/></m:ranges>text<next/>";
    let output = run(&root_template(body), "<r>1</r>").unwrap();

    let names: Vec<_> = output.elements().map(|element| element.local_name()).collect();
    assert_eq!(names, ["ranges", "next"]);
    let range = output.elements().next().unwrap().elements().next().unwrap();
    assert_eq!(range.attribute("low"), Some("1"));
    assert_eq!(range.attribute("high"), None);
}

#[test]
fn input_cannot_break_out_of_a_comment_or_instruction() {
    let body = "<xsl:comment><xsl:value-of select='r'/></xsl:comment>\
                <xsl:processing-instruction name='p'><xsl:value-of select='r'/>\
                </xsl:processing-instruction>";
    let output = run(&root_template(body), "<r>--->?>-</r>").unwrap();
    assert_eq!(output.to_xml(), "<!--- - ->?>- --><?p --->? >-?>");
}

#[test]
fn a_literal_element_excludes_a_prefix_for_itself_and_its_content() {
    let body = "<a xmlns:p='u' xsl:exclude-result-prefixes='p'><b/></a><c xmlns:p='u'/>";
    let output = run(&root_template(body), "<r/>").unwrap();
    assert_eq!(output.to_xml(), r#"<a><b/></a><c xmlns:p="u"/>"#);
}

#[test]
fn xml_space_in_the_input_overrides_strip_space() {
    let rules =
        format!("<xsl:strip-space elements='*'/>{}", root_template("[<xsl:value-of select='.'/>]"));
    let input = "<r> <a xml:space='preserve'><b>\t</b><c xml:space='default'> </c></a></r>";
    assert_eq!(run(&rules, input).unwrap().to_xml(), "[\t]");
}
