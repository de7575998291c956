//! Something to put Cellway in front of: a SOAP map service, clients for it, and slow links.
//!
//! It uses none of Cellway's own crates, so it stands for any unmodified origin, and
//! [`provider`] for a provider's own replica code.

pub mod atlas;
pub mod load;
pub mod provider;
pub mod service;
pub mod shaper;
pub mod soap;
