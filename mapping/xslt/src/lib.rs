//! XPath 1.0 and XSLT 1.0 with bounded steps, depth and memory.
