//! Reads the elements of a stylesheet: their attributes, their content and the
//! lines that errors name.

use crate::error::{Error, Result, excerpt};
use crate::name::{XSLT_URI, is_space};
use crate::node::{Node, Tree, xml_attribute};
use crate::output::Binding;

/// An element of the stylesheet.
#[derive(Clone, Copy)]
pub(super) struct Source<'s> {
    pub(super) element: Tree<'s>,
    /// Where each line of the stylesheet ends.
    line_ends: &'s [usize],
}

/// An attribute's value, with the line it starts on.
#[derive(Clone, Copy)]
pub(super) struct Setting<'s> {
    pub(super) owner: Source<'s>,
    pub(super) text: &'s str,
    pub(super) line: u32,
}

pub(super) enum Content<'s> {
    Element(Source<'s>),
    Text(String),
}

impl<'s> Source<'s> {
    pub(super) fn new(element: Tree<'s>, line_ends: &'s [usize]) -> Self {
        Source { element, line_ends }
    }

    pub(super) fn line(self) -> u32 {
        self.line_at(self.element.range().start)
    }

    fn line_at(self, offset: usize) -> u32 {
        self.line_ends.partition_point(|&end| end < offset) as u32 + 1
    }

    /// The name as written.
    pub(super) fn name(self) -> &'s str {
        Node::Tree(self.element).qualified_name()
    }

    pub(super) fn uri(self) -> &'s str {
        Node::Tree(self.element).namespace_uri()
    }

    /// The local name, if this is an XSLT element.
    pub(super) fn xsl_name(self) -> Option<&'s str> {
        (self.uri() == XSLT_URI).then(|| self.element.tag_name().name())
    }

    /// An error on this line, whose message goes on from the element's name.
    pub(super) fn error(self, complaint: &str) -> Error {
        Error::new(format!("{} {complaint}", self.name())).at(self.line())
    }

    /// Every attribute, as a node and as a setting.
    pub(super) fn settings(self) -> impl Iterator<Item = (Node<'s>, Setting<'s>)> {
        self.element.attributes().map(move |attribute| {
            let line = self.line_at(attribute.range().start);
            (
                Node::Attribute(self.element, attribute),
                Setting { owner: self, text: attribute.value(), line },
            )
        })
    }

    pub(super) fn setting_in(self, uri: &str, name: &str) -> Option<Setting<'s>> {
        let mut settings = self.settings();
        let found =
            settings.find(|(node, _)| node.local_name() == name && node.namespace_uri() == uri);
        found.map(|(_, setting)| setting)
    }

    pub(super) fn optional(self, name: &str) -> Option<Setting<'s>> {
        self.setting_in("", name)
    }

    pub(super) fn required(self, name: &str) -> Result<Setting<'s>> {
        self.optional(name)
            .ok_or_else(|| self.error(&format!("has no `{name}` attribute; add one")))
    }

    /// Whether a yes-or-no attribute is present and says yes.
    pub(super) fn flag(self, name: &str) -> Result<bool> {
        match self.optional(name) {
            None | Some(Setting { text: "no", .. }) => Ok(false),
            Some(Setting { text: "yes", .. }) => Ok(true),
            Some(other) => {
                Err(other.error(&format!("is not a value for `{name}`; write `yes` or `no`")))
            }
        }
    }

    /// Refuses attributes other than these. Those in a foreign namespace are
    /// annotations (XSLT 1.0 §2.1).
    pub(super) fn allow(self, names: &[&str]) -> Result<()> {
        let unknown = self.settings().find(|(node, _)| match node.namespace_uri() {
            "" => !names.contains(&node.local_name()),
            uri => uri == XSLT_URI,
        });
        unknown.map_or(Ok(()), |(node, setting)| Err(setting.unsupported(node)))
    }

    /// The namespaces in scope, without `xml`.
    pub(super) fn namespaces(self) -> impl Iterator<Item = (&'s str, &'s str)> {
        let declared = self.element.namespaces().filter(|namespace| !namespace.uri().is_empty());
        declared.map(|namespace| (namespace.name().unwrap_or(""), namespace.uri()))
    }

    pub(super) fn namespace(self, prefix: &str) -> Option<&'s str> {
        self.namespaces().find(|found| found.0 == prefix).map(|found| found.1)
    }

    /// A copy of the namespaces in scope that `keep` accepts, given prefix and URI.
    pub(super) fn bindings(self, keep: impl Fn(&str, &str) -> bool) -> Vec<Binding> {
        self.namespaces()
            .filter(|(prefix, uri)| keep(prefix, uri))
            .map(|(prefix, uri)| Binding { prefix: prefix.to_owned(), uri: uri.to_owned() })
            .collect()
    }

    /// The children without comments, processing instructions, and the white
    /// space that XSLT 1.0 §3.4 strips.
    pub(super) fn content(self) -> Vec<Content<'s>> {
        let mut content = Vec::new();
        for child in self.element.children() {
            let text = child.text().filter(|_| child.is_text());
            match (text, content.last_mut()) {
                (Some(text), Some(Content::Text(before))) => before.push_str(text),
                (Some(text), _) => content.push(Content::Text(text.to_owned())),
                _ if child.is_element() => {
                    content.push(Content::Element(Source { element: child, ..self }))
                }
                _ => {}
            }
        }
        let preserve = self.element.ancestors().find_map(|element| xml_attribute(element, "space"));
        if preserve != Some("preserve") && self.xsl_name() != Some("text") {
            content.retain(|item| !item.is_blank());
        }
        content
    }

    /// The XSLT children called `name` that come first, and the content after them.
    pub(super) fn content_led_by(self, name: &str) -> (Vec<Source<'s>>, Vec<Content<'s>>) {
        let mut content = self.content();
        let mut leaders = Vec::new();
        let mut end = 0;
        for (index, item) in content.iter().enumerate() {
            match item {
                Content::Element(child) if child.xsl_name() == Some(name) => {
                    leaders.push(*child);
                    end = index + 1;
                }
                _ if item.is_blank() => {}
                _ => break,
            }
        }
        (leaders, content.split_off(end))
    }

    /// The children of an element that may not hold text.
    pub(super) fn children(self) -> Result<Vec<Source<'s>>> {
        let content = self.content().into_iter().filter(|item| !item.is_blank());
        content
            .map(|item| match item {
                Content::Element(child) => Ok(child),
                Content::Text(text) => Err(self
                    .error(&format!("cannot hold the text `{}`; remove it", excerpt(text.trim())))),
            })
            .collect()
    }

    pub(super) fn require_empty(self) -> Result<()> {
        self.children()?.first().map_or(Ok(()), |child| Err(child.misplaced()))
    }

    /// The error for an element that cannot be compiled where it stands.
    pub(super) fn misplaced(self) -> Error {
        let remedy = match self.xsl_name() {
            Some("include" | "import") => {
                "is not supported, as nothing may read files or URLs; paste the templates in"
            }
            Some("apply-imports") => {
                "is not supported, as nothing can be imported; use a mode or a named template"
            }
            Some("number") => "is not supported; use position() or count(), with format-number()",
            Some("attribute-set") => {
                "is not supported; put the xsl:attribute elements in a named template"
            }
            Some("decimal-format") => {
                "is not supported; use translate() on the result of format-number()"
            }
            Some("namespace-alias") => "is not supported; use xsl:element with a `namespace`",
            Some("fallback") => {
                "is not supported, as every instruction that compiles also runs; remove it"
            }
            Some("param") => "is out of place; put it first in xsl:template, or at the top level",
            Some("sort") => {
                "is out of place; put it first in xsl:for-each, or in xsl:apply-templates"
            }
            Some("with-param") => {
                "is out of place; put it in xsl:call-template or xsl:apply-templates"
            }
            Some("when" | "otherwise") => {
                "is out of place; put it in xsl:choose, with any xsl:otherwise last"
            }
            _ => {
                let parent =
                    self.element.parent().map_or("", |parent| Node::Tree(parent).qualified_name());
                &format!(
                    "is not allowed inside {parent} in XSLT 1.0; check its spelling, move it or \
                     remove it"
                )
            }
        };
        self.error(remedy)
    }
}

impl Setting<'_> {
    /// An error on this line, whose message goes on from the value.
    pub(super) fn error(self, complaint: &str) -> Error {
        Error::new(format!("`{}` {complaint}", excerpt(self.text))).at(self.line)
    }

    /// The error for this setting's `attribute` being there at all.
    pub(super) fn unsupported(self, attribute: Node<'_>) -> Error {
        let remedy = match attribute.local_name() {
            "use-attribute-sets" => "call a named template that holds the xsl:attribute elements",
            "lang" | "case-order" => "text sorts by code point, so translate() the sort key",
            _ => "check its spelling or remove it",
        };
        let owner = self.owner.name();
        let name = attribute.qualified_name();
        Error::new(format!("the attribute `{name}` is not supported on {owner}; {remedy}"))
            .at(self.line)
    }
}

impl Content<'_> {
    fn is_blank(&self) -> bool {
        matches!(self, Content::Text(text) if text.chars().all(is_space))
    }
}
