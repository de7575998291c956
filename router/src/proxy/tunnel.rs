//! Passes a connection on once it has switched to another protocol, such as WebSocket.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use cellway_http::Upgraded;
use http::HeaderValue;
use http::header::{CONNECTION, UPGRADE};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{Problem, Served, Verdict};
use crate::outbound::Outbound;
use crate::reason::Reason;
use crate::service::ServiceState;
use crate::upstream::Upstream;

/// A tunnel is closed once nothing has passed either way for this long, or at most twice that.
const LONGEST_SILENCE: Duration = Duration::from_secs(1800);
const PIECE_SIZE: usize = 16 << 10;

/// Asks upstream for one of `protocols`. If it switches, this returns only when the tunnel has
/// closed, so that the connection counts against every limit until then.
pub(super) async fn pass(
    upstream: &Upstream,
    service: &ServiceState,
    mut outbound: Outbound,
    protocols: HeaderValue,
) -> Result<Served, Problem> {
    let upgrade =
        |protocols| [(CONNECTION, HeaderValue::from_static("Upgrade")), (UPGRADE, protocols)];
    outbound.request.headers.extend(upgrade(protocols));
    let (mut response, above) = upstream.open_tunnel(service, &outbound).await?;
    let chosen = response.headers().get(UPGRADE).cloned();
    cellway_http::strip_hop_headers(response.headers_mut());
    if let Some(above) = above {
        response.headers_mut().extend(chosen.into_iter().flat_map(upgrade));
        if let Some(below) = outbound.interims.switch(&response) {
            join(below, above).await;
        }
    }
    Ok(Served { response, verdict: Verdict::Bypass(Reason::Upgrade), age: None, is_vouched: false })
}

async fn join(below: Upgraded, above: Upgraded) {
    let (from_below, to_below) = tokio::io::split(below);
    let (from_above, to_above) = tokio::io::split(above);
    let has_moved = AtomicBool::new(true);
    let carrying = async {
        tokio::try_join!(
            carry(from_below, to_above, &has_moved),
            carry(from_above, to_below, &has_moved)
        )
    };
    let watching = async {
        while has_moved.swap(false, Relaxed) {
            tokio::time::sleep(LONGEST_SILENCE).await;
        }
    };
    tokio::select! {
        _ = carrying => {}
        () = watching => {}
    }
}

async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    has_moved: &AtomicBool,
) -> std::io::Result<()> {
    let mut piece = vec![0; PIECE_SIZE];
    loop {
        to.flush().await?;
        match from.read(&mut piece).await? {
            0 => return to.shutdown().await,
            count => to.write_all(&piece[..count]).await?,
        }
        has_moved.store(true, Relaxed);
    }
}
