//! How routers that were given one address arrange themselves.

mod following;
pub mod forest;
pub mod members;
pub mod prefix;
pub mod squares;
pub mod vivaldi;
