//! XPath 1.0 and XSLT 1.0 with bounded steps, depth and memory.
//!
//! Expressions and stylesheets are compiled once and then run on untrusted
//! documents. What is not supported is refused when compiling; what runs is
//! charged to a [`Budget`]. Nothing here reads a file or the network.
//!
//! ```
//! use cellway_xslt::{Budget, XPath};
//!
//! let document = cellway_xslt::parse("<towns><town size='3'/><town size='4'/></towns>")?;
//! let total = XPath::compile("sum(//town/@size)", &Default::default())?;
//! assert_eq!(total.evaluate(document.root(), &mut Budget::default())?.string(), "7");
//! # Ok::<(), cellway_xslt::Error>(())
//! ```

mod budget;
mod document;
mod error;
mod name;
mod node;
mod output;
mod value;
mod xpath;
mod xslt;

pub use budget::Budget;
pub use document::{Checked, parse};
pub use error::Error;
pub use node::Node;
pub use output::{Element, Output};
pub use roxmltree;
pub use value::Value;
pub use xpath::{ValueTemplate, XPath};
pub use xslt::Stylesheet;
