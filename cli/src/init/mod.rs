//! `cellway init`: looks at a server and prints a definition for it.

mod features;
mod forecast;
mod overhang;
mod series;
mod wfs;
mod wsdl;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, anyhow};
use cellway_mapping::{BaseUrl, Definition, Mapped, Records, Reply, Request, Service};
use http::Uri;
use http::uri::Authority;
use percent_encoding::percent_decode_str;

use self::forecast::{Offer, Reuse};
use self::wsdl::Wsdl;
use crate::args::OriginAccess;
use crate::client::Proxies;
use crate::drafting::quoted;
use crate::origin::Origin;
use crate::say;

pub(crate) async fn run(
    given: Option<&str>,
    access: OriginAccess,
    share_viewers: bool,
) -> anyhow::Result<()> {
    let Some(given) = given.map(str::trim) else {
        say("# An example to edit. With a URL, `cellway init` writes one for your own server.");
        say(include_str!("../../../services/places.toml").trim_end());
        return Ok(());
    };
    let Proposal { origin, mut text, offers } = match as_file(given) {
        Some(file) => {
            // No server is named, so the user's headers are sent to none.
            let origin = access
                .origin(SocketAddr::from(([127, 0, 0, 1], 0)).into(), Proxies::FromEnvironment)?;
            let text = Wsdl::read(&file)?.propose(&origin).await;
            Proposal { origin, text, offers: Vec::new() }
        }
        None => {
            let (server, url, login) = as_url(given)?;
            propose(access.with_login(login).origin(server, Proxies::FromEnvironment)?, &url)
                .await?
        }
    };
    let advice = series::choose_sharing(&mut text, share_viewers);
    let service = Definition::new("the definition", &text)
        .compile()
        .context("the server's own description makes no usable definition")?;
    say(text.trim_end());
    advice.inspect(|advice| eprintln!("{advice}"));
    if !offers.is_empty() {
        eprintln!("{}", forecast::tell(&service, &origin, &offers).await);
    }
    Ok(())
}

/// A definition, and what it can be tried on.
struct Proposal {
    /// The server that it names. Routers follow no redirect, so this is where those ended.
    origin: Origin,
    text: String,
    offers: Vec<Offer>,
}

/// The file that `given` names, unless it is meant as a URL.
fn as_file(given: &str) -> Option<PathBuf> {
    if given.starts_with("file:") {
        return url::Url::parse(given).ok()?.to_file_path().ok();
    }
    let is_path = given.starts_with(['/', '.']) || !given.contains('/') && given.ends_with(".wsdl");
    Some(PathBuf::from(given)).filter(|path| is_path || path.is_file())
}

/// The server, the URL, and the `user:password` that stood in it.
fn as_url(given: &str) -> anyhow::Result<(BaseUrl, Uri, Option<Vec<u8>>)> {
    // GDAL puts its driver's name first.
    let bare = given.trim_start_matches("WFS:").trim_start_matches("OAPIF:");
    let (scheme, rest) = bare.split_once("://").unwrap_or(("http", bare));
    let authority = &rest[..rest.find(['/', '?']).unwrap_or(rest.len())];
    let login = authority.rsplit_once('@').map(|(login, _)| login);
    let url = format!("{scheme}://{}", &rest[login.map_or(0, |it| it.len() + 1)..]).parse::<Uri>();
    let (server, url) = url.ok().and_then(|url| Some((BaseUrl::of(&url)?, url))).context(
        "this is not a usable URL; give the one that clients use, as http://HOST:PORT/PATH",
    )?;
    Ok((server, url, login.map(|it| percent_decode_str(it).collect())))
}

async fn propose(origin: Origin, url: &Uri) -> anyhow::Result<Proposal> {
    let of_wsdl = async |wsdl: Wsdl| Proposal {
        text: wsdl.propose(&origin).await,
        origin: origin.clone(),
        offers: Vec::new(),
    };
    let target = url.path_and_query().map_or("", |it| it.as_str()).to_ascii_lowercase();
    if target.trim_end_matches(['2', '=']).ends_with("wsdl") {
        let wsdl = Wsdl::fetch(&origin, url).await;
        return Ok(of_wsdl(wsdl.map_err(|why| anyhow!("there is no WSDL at {url}: {why}"))?).await);
    }
    if let Some(proposal) = series::propose(&origin, url).await? {
        return Ok(proposal);
    }
    if let Some(proposal) = features::propose(&origin, url).await? {
        return Ok(proposal);
    }
    if let Some(proposal) = wfs::propose(&origin, url).await? {
        return Ok(proposal);
    }
    if let Ok(wsdl) = Wsdl::fetch(&origin, url).await {
        return Ok(of_wsdl(wsdl).await);
    }
    let page = origin.probe(url.path()).await?;
    if let Some(page) = page.filter(|page| matches!(page.status.as_u16(), 401 | 403 | 407 | 500..))
    {
        page.check().unwrap_or_else(|why| eprintln!("warning: {why}"));
    }
    eprintln!(
        "warning: no WFS, OGC API, Prometheus or WSDL answers at {url}; \
         check its path, or add operations to the plain proxy that is printed"
    );
    let text = format!(
        "# This is no WFS, OGC API, Prometheus or WSDL, \
         so it is a plain proxy until you add operations.\n\
         name = \"service\"\norigin = \"{}\"\npath = {}\n",
        origin.url,
        quoted(url.path()),
    );
    Ok(Proposal { origin, text, offers: Vec::new() })
}

/// The records of a trial's reply, or why it has none.
fn divide(service: &Service, request: &Request, reply: &Reply) -> Result<Records, String> {
    match service.map(request) {
        Mapped::Read(query) if query.is_divisible() => {
            service.divide(&query, reply).map_err(|why| why.to_string())
        }
        _ => Err("its extent is not usable".to_owned()),
    }
}

/// Where the first feature of a GeoJSON collection starts.
fn first_position(collection: &serde_json::Value) -> [f64; 2] {
    let mut position = &collection["features"][0]["geometry"]["coordinates"];
    while position[0].is_array() {
        position = &position[0];
    }
    [0, 1].map(|axis| position[axis].as_f64().unwrap_or_default())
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
