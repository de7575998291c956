//! Real routers on loopback, in front of `origin-demo` or a scripted origin.
#![allow(clippy::unwrap_used)]

mod admission;
mod callers;
mod codings;
mod concurrency;
mod dashboards;
mod departures;
mod evidence;
mod failover;
mod fleet;
mod formats;
mod fronting;
mod holding;
mod holes;
mod joining;
mod maps;
mod measurements;
mod mesh;
mod observing;
mod partial;
mod plain;
mod public;
mod quirky;
mod recording;
mod relay;
mod replicas;
mod restarts;
mod saving;
mod scripted;
mod services;
mod sharing;
mod streams;
mod tls;
mod updates;
mod wire;
mod world;
