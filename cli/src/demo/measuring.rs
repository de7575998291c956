//! The demo's last act: a number that changes in Tokyo, and is read in Paris.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use cellway_router::{Measurement, Measurements, Publication};
use http::Method;
use serde_json::Value;

use super::tree::Tree;
use crate::say;
use crate::table::{self, millis};

const WITHIN: f64 = 5.0;
/// Two small steps that no router hears of, and one that breaks the bound.
const LOADS: [f64; 3] = [41.0, 38.5, 60.0];
const TIMEOUT: Duration = Duration::from_secs(15);

pub(super) async fn show(tree: &Tree) -> anyhow::Result<()> {
    say(format!("\nTokyo publishes its load, and Paris reads it within ±{WITHIN}.\n"));
    let tokyo = tree.api("tokyo")?;
    let paris = tree.api("paris")?;
    let publish = async |value| {
        tokyo
            .call::<Value>(
                Method::PUT,
                "measurements/load",
                Some(&Publication { value, ttl_s: None }),
            )
            .await
    };
    let read = async |load: f64| {
        let began = Instant::now();
        let path = format!("measurements?id=tokyo/load&within={WITHIN}");
        let mut all: Measurements = paris.call(Method::GET, &path, None::<&()>).await?;
        let Measurement { low, high, served_by, .. } =
            all.measurements.pop().context("tokyo/load is missing")?;
        ensure!(
            (low..=high).contains(&load),
            "{load} is not within {low}..{high}; is the machine busy?"
        );
        Ok(vec![
            load.to_string(),
            format!("{low}..{high}"),
            served_by,
            millis(Some(began.elapsed().as_secs_f64() * 1e3)),
        ])
    };
    publish(40.0).await?;
    let mut rows = vec![read(40.0).await?];
    let began = Instant::now();
    while read(40.0).await?[2] != "paris" {
        ensure!(
            began.elapsed() < TIMEOUT,
            "Paris did not cache the measurement; please report this"
        );
    }
    for load in LOADS {
        publish(load).await?;
        // Time for an update to cross the world.
        tokio::time::sleep(Duration::from_millis(700)).await;
        rows.push(read(load).await?);
    }
    say(table::render(&[">true load", ">Paris is told", "served by", ">in"], &rows));
    Ok(())
}
