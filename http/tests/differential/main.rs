//! Gives the same bytes to our HTTP/1.1 and to hyper's, and compares what each makes of them.
//!
//! - Where both accept a message, they agree on its line, its headers, its body and its end.
//! - We accept nothing that hyper refuses, but for the shapes in the tests that are named
//!   `the_only_..._that_we_accept_and_hyper_refuses`. Each of those has its reason from RFC 9112.
//! - What we write, hyper reads as what we meant.
//!
//! The streams are in memory and Tokio's clock is paused, so a timeout costs nothing. Set
//! `DIFFERENTIAL_SEEDS` to try more seeds than the usual 600.
#![cfg(test)]

mod generator;
mod message;
mod replies;
mod requests;
mod writing;

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("DIFFERENTIAL_SEEDS").map_or(600, |count| count.parse().unwrap())
}
