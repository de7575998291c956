//! Real routers on loopback, in front of `origin-demo` or a scripted origin.
#![allow(clippy::unwrap_used)]

mod formats;
mod holding;
mod mesh;
mod partial;
mod relay;
mod replicas;
mod scripted;
mod services;
mod world;
