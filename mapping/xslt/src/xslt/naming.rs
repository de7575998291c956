//! The names of `xsl:element`, `xsl:attribute` and `xsl:processing-instruction`
//! (XSLT 1.0 §7.1.2, §7.1.3, §7.3). They may come from the input, so each is
//! checked before it reaches the output; constant ones also when compiling.

use roxmltree::{NS_XML_URI, NS_XMLNS_URI};

use crate::document::MAX_NAME_BYTES;
use crate::error::{Error, Result, excerpt};
use crate::name::{is_ncname, split_checked, undeclared_prefix};
use crate::output::Binding;
use crate::xpath::ValueTemplate;
use crate::xpath::eval::{Context, Evaluator};

#[derive(Debug)]
pub(super) struct ComputedName {
    pub(super) named: Named,
    pub(super) name: ValueTemplate,
    pub(super) namespace: Option<ValueTemplate>,
    pub(super) in_scope: Vec<Binding>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Named {
    Element,
    Attribute,
}

impl ComputedName {
    /// Refuses what is already known to be wrong.
    pub(super) fn check(&self) -> Result<()> {
        let Some(name) = self.name.constant() else { return Ok(()) };
        let namespace = self.namespace.as_ref().map(|uri| uri.constant().unwrap_or("computed"));
        self.resolve(name, namespace).map(drop)
    }

    /// The name as it will be written, and its namespace URI.
    pub(super) fn expand<'a>(
        &self,
        evaluator: &mut Evaluator<'a, '_>,
        context: &Context<'a>,
    ) -> Result<(String, String)> {
        let name = self.name.expand(evaluator, context)?;
        let namespace =
            self.namespace.as_ref().map(|uri| uri.expand(evaluator, context)).transpose()?;
        evaluator.budget.step(1 + self.in_scope.len() / 4)?;
        self.resolve(&name, namespace.as_deref())
    }

    fn resolve(&self, name: &str, namespace: Option<&str>) -> Result<(String, String)> {
        let (prefix, local) = split_checked(name)?;
        let is_attribute = self.named == Named::Attribute;
        if prefix == "xmlns"
            || (is_attribute && local == "xmlns")
            || namespace == Some(NS_XMLNS_URI)
        {
            return Err(Error::new(
                "a namespace declaration cannot be made by name; use the `namespace` attribute, \
                 or copy a namespace node",
            ));
        }
        let declared = self.in_scope.iter().find(|binding| binding.prefix == prefix);
        let uri = match (namespace, prefix, declared) {
            (Some(uri), ..) => uri,
            (None, "xml", _) => NS_XML_URI,
            (None, "", _) if is_attribute || declared.is_none() => "",
            (None, _, Some(binding)) => &binding.uri,
            (None, _, None) => return Err(undeclared_prefix(prefix)),
        };
        if name.len().max(uri.len()) > MAX_NAME_BYTES {
            return Err(Error::new(format!(
                "the name `{}` or its namespace is longer than {MAX_NAME_BYTES} bytes; shorten it",
                excerpt(name)
            )));
        }
        let written = match (uri, prefix) {
            (NS_XML_URI, _) => format!("xml:{local}"),
            ("", _) | (_, "xml") => local.to_owned(),
            _ => name.to_owned(),
        };
        Ok((written, uri.to_owned()))
    }
}

pub(super) fn check_target(target: &str) -> Result<()> {
    if !is_ncname(target) || target.eq_ignore_ascii_case("xml") {
        return Err(Error::new(format!(
            "`{}` cannot name a processing instruction; use a name without a colon, \
             other than `xml`",
            excerpt(target)
        )));
    }
    Ok(())
}
