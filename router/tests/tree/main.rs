//! Real routers on loopback, in front of `origin-demo` or a scripted origin.
#![allow(clippy::unwrap_used)]

mod holding;
mod mesh;
mod relay;
mod replicas;
mod services;
mod world;
