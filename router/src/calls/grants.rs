//! The root's leave to place a replica.

use std::time::Duration;

use cellway_mapping::{BaseUrl, Service};
use cellway_protocol::placement::Grant;
use cellway_replica::wire::{Subject, Verdict};
use http::StatusCode;
use http::header::AUTHORIZATION;

use crate::context::Context;
use crate::transport::{Proxying, WebError, fetch};

const TIMEOUT: Duration = Duration::from_secs(10);
const LARGEST_VERDICT: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub(super) enum NoGrant {
    #[error("cannot ask the provider for a grant: {0}")]
    Unreachable(#[from] WebError),
    #[error("the provider answered {0} and no verdict; check `grant_url`")]
    NoVerdict(StatusCode),
    #[error("the provider refused: {:.200}", .0.as_deref().unwrap_or("no reason given"))]
    Refused(Option<String>),
}

/// The provider decides, if the service has a `grant_url`. Otherwise the answer is yes.
pub(super) async fn ask(
    context: &Context,
    service: &Service,
    subject: &Subject,
) -> Result<Grant, NoGrant> {
    let Some(url) = &service.grant_url else { return Ok(Grant::default()) };
    // A proxy would see a token that goes in clear, and cannot reach this machine's own ports.
    let is_tls = BaseUrl::of(url).is_some_and(|provider| provider.is_tls());
    let is_proxied = is_tls && !is_loopback(url);
    let transport = context.transport();
    let client =
        transport.web(if is_proxied { Proxying::AsEnvironmentSays } else { Proxying::Never })?;
    let mut request = client.post(url.to_string()).json(subject).timeout(TIMEOUT);
    if let Some(token) = &context.config().provider_token {
        request = request.header(AUTHORIZATION, token.bearer());
    }
    let reply = fetch(request, LARGEST_VERDICT).await?;
    let verdict = serde_json::from_slice::<Verdict>(&reply.body).ok();
    let verdict = verdict.filter(|_| reply.status.is_success());
    match verdict.ok_or(NoGrant::NoVerdict(reply.status))? {
        Verdict { granted: true, replica, token, .. } => Ok(Grant { replica, token }),
        Verdict { reason, .. } => Err(NoGrant::Refused(reason)),
    }
}

fn is_loopback(url: &http::Uri) -> bool {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost")
        || host.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback())
}
