//! The commands that are about all the routers of a tree.

use std::collections::HashMap;

use anyhow::ensure;
use cellway_router::Outcome;
use cellway_router::status::FleetRouter;
use http::Method;

use crate::operate::Api;
use crate::{args, say, table};

pub(crate) async fn show(admin: &args::Admin, json: bool) -> anyhow::Result<()> {
    let fleet: Vec<FleetRouter> = Api::of(admin)?.call(Method::GET, "fleet", None::<&()>).await?;
    if json {
        say(serde_json::to_string_pretty(&fleet)?);
        return Ok(());
    }
    let latest = fleet.first().and_then(|root| root.invalidation);
    let mut depths = HashMap::new();
    let mut rows = Vec::new();
    for router in &fleet {
        let depth = router.parent.as_ref().and_then(|it| depths.get(it)).map_or(0, |it| it + 1);
        depths.insert(&router.name, depth);
        let behind =
            latest.zip(router.invalidation).map(|(latest, own)| latest.saturating_sub(own));
        let saved = 100.0 - 100.0 * router.calls as f64 / router.reads as f64;
        let unknown = || "-".to_owned();
        rows.push(vec![
            format!("{}{}", "  ".repeat(depth), router.name),
            router.state.clone(),
            router.version.clone().unwrap_or_else(unknown),
            table::millis(router.lag_ms),
            behind.map_or_else(unknown, |count| count.to_string()),
            router.reads.to_string(),
            if router.reads > 0 { format!("{saved:.0}%") } else { unknown() },
        ]);
    }
    let header =
        ["router", "state", "version", "lag", "invalidations behind", "reads", "calls saved"];
    say(table::render(&header, &rows));
    Ok(())
}

pub(crate) async fn forget(admin: &args::Admin, router: &str) -> anyhow::Result<()> {
    ensure!(
        cellway_mapping::is_valid_name(router),
        "{router:?} is no router's name; `cellway status --fleet` lists them"
    );
    let path = format!("fleet/{router}");
    let _: Outcome = Api::of(admin)?.call(Method::DELETE, &path, None::<&()>).await?;
    say(format!("forgot {router}, and any routers that are still below it"));
    Ok(())
}
