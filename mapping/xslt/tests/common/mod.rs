//! Short ways to write and run a stylesheet.

use cellway_xslt::{Budget, Error, Output, Stylesheet, parse};

/// A stylesheet whose `declarations` start on line 2.
pub(crate) fn stylesheet(declarations: &str) -> String {
    format!(
        "<xsl:stylesheet version='1.0' xmlns:xsl='http://www.w3.org/1999/XSL/Transform'>\n\
         {declarations}</xsl:stylesheet>"
    )
}

/// A template for the root, which adds no lines.
pub(crate) fn root_template(body: &str) -> String {
    format!("<xsl:template match='/'>{body}</xsl:template>")
}

pub(crate) fn run(declarations: &str, input: &str) -> Result<Output, Error> {
    let compiled = Stylesheet::compile(&stylesheet(declarations)).expect("the stylesheet compiles");
    compiled.transform(&parse(input)?, &mut Budget::default())
}
