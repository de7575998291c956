//! XPath 1.0 and XSLT 1.0 with bounded steps, depth and memory.
//!
//! Expressions and stylesheets are compiled once and then run on untrusted
//! documents. What is not supported is refused when compiling; what runs is
//! charged to a [`Budget`]. Nothing here reads a file or the network.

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
pub use document::parse;
pub use error::Error;
pub use node::Node;
pub use output::{Element, Output};
pub use roxmltree;
pub use value::Value;
pub use xpath::{ValueTemplate, XPath};
pub use xslt::Stylesheet;
