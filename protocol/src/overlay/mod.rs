//! How routers that were given one address arrange themselves.

pub mod forest;
pub mod members;
pub mod prefix;
pub mod squares;
pub mod vivaldi;
