//! Something to put Cellway in front of: a SOAP map service, clients for it, and slow links.
//!
//! It uses none of Cellway's own crates, so it stands for any unmodified origin, and
//! [`provider`] for a provider's own replica code.
//!
//! The `origin-demo` binary runs each part on its own. A test can also run them in its process:
//!
//! ```
//! use std::time::Duration;
//!
//! use origin_demo::atlas::{Area, Atlas};
//! use origin_demo::{load, service::Origin, soap};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> anyhow::Result<()> {
//! let origin = Origin::new(Atlas::generate(1000), Duration::ZERO);
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let url = format!("http://{}/maps", listener.local_addr()?);
//! tokio::spawn(axum::serve(listener, origin.routes()).into_future());
//!
//! let paris = Area::around(48.9, 2.4, 1.0, 1.0);
//! let reply = load::client()?.post(url).body(soap::find_places(paris)).send().await?;
//! assert_eq!(reply.text().await?, origin.would_find(paris));
//! assert_eq!(origin.calls(), 1);
//! # Ok(())
//! # }
//! ```

pub mod atlas;
pub mod load;
pub mod provider;
pub mod service;
pub mod shaper;
pub mod soap;
