//! `cellway init`: looks at a server and prints a definition for it.

mod wfs;
mod wsdl;

use anyhow::Context;
use cellway_mapping::{BaseUrl, Definition};
use cellway_router::TlsFiles;
use http::Uri;
use http::uri::Authority;

use crate::origin::Origin;
use crate::say;

pub(crate) async fn run(url: Option<&str>, tls: &TlsFiles) -> anyhow::Result<()> {
    let Some(url) = url else {
        say("# An example to edit. With a URL, `cellway init` writes one for your own server.");
        say(include_str!("../../../services/places.toml").trim_end());
        return Ok(());
    };
    // GDAL puts its driver's name first.
    let bare = url.trim().trim_start_matches("WFS:").trim_start_matches("OAPIF:");
    let url =
        if bare.contains("://") { bare.parse::<Uri>() } else { format!("http://{bare}").parse() };
    let (server, url) = url.ok().and_then(|url| Some((BaseUrl::of(&url)?, url))).context(
        "this is not a usable URL; give the one that clients use, as http://HOST:PORT/PATH",
    )?;
    let origin = Origin::new(server, tls)?;

    let text = if let Some(text) = prometheus(&origin, &url).await? {
        text
    } else if let Some(text) = ogc_api(&origin, &url).await? {
        text
    } else if let Some(text) = wfs::definition(&origin, &url).await? {
        text
    } else if let Some(text) = wsdl::definition(&origin, &url).await? {
        text
    } else {
        eprintln!(
            "warning: no WFS, OGC API, Prometheus or WSDL answers at {url}; check its path, or add operations to the plain proxy that is printed"
        );
        let note = "# This is no WFS, OGC API, Prometheus or WSDL, so it is a plain proxy until you add operations.";
        format!(
            "{note}\nname = \"service\"\norigin = \"{}\"\npath = {}\n",
            origin.url,
            quoted(url.path())
        )
    };
    Definition::new("the definition", &text)
        .compile()
        .context("the server's own description makes no usable definition")?;
    say(text.trim_end());
    Ok(())
}

async fn prometheus(origin: &Origin, url: &Uri) -> anyhow::Result<Option<String>> {
    let base = before(url.path(), &["/api/v1", "/graph", "/query"]);
    let found = origin.json(&format!("{base}/api/v1/query?query=1")).await?["data"]["resultType"]
        == "scalar";
    Ok(found.then(|| fit(include_str!("../../../services/prometheus.toml"), origin, base, None)))
}

async fn ogc_api(origin: &Origin, url: &Uri) -> anyhow::Result<Option<String>> {
    let base = before(url.path(), &["/collections", "/conformance"]);
    if !origin.json(&format!("{base}/conformance?f=json")).await?["conformsTo"]
        .to_string()
        .contains("ogcapi-features")
    {
        return Ok(None);
    }
    let landing = origin.json(&format!("{base}/?f=json")).await?;
    let own = landing["links"].as_array().into_iter().flatten().find(|link| link["rel"] == "self");
    let advertised = own.and_then(|link| link["href"].as_str());
    Ok(Some(fit(include_str!("../../../services/ogcapi.toml"), origin, base, advertised)))
}

/// The part of `path` before the first of `markers`, with no trailing slash.
fn before<'a>(path: &'a str, markers: &[&str]) -> &'a str {
    let end = markers.iter().filter_map(|marker| path.find(marker)).min();
    path[..end.unwrap_or(path.len())].trim_end_matches('/')
}

/// A ready definition, with this server's address. `advertised` is a URL by which it names itself.
fn fit(ready: &str, origin: &Origin, path: &str, advertised: Option<&str>) -> String {
    let alias: Option<Authority> =
        advertised.and_then(|url| url.parse::<Uri>().ok()?.into_parts().authority);
    let alias = alias.filter(|alias| alias != origin.url.host()).map_or(String::new(), |alias| {
        format!("aliases = [{}]  # the server's own name for itself\n", quoted(alias.as_str()))
    });
    let line = |line: &str| match line.split_once(" = ") {
        Some(("origin", _)) => format!("origin = \"{}\"\n{alias}", origin.url),
        Some(("path", _)) => {
            format!("path = {}\n", quoted(if path.is_empty() { "/" } else { path }))
        }
        _ => format!("{line}\n"),
    };
    ready.lines().map(line).collect()
}

/// A TOML string on one line, whatever a server put in the text.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text.replace('\u{7F}', "")).to_string()
}
