//! Reads a WSDL and all that it imports, from a server or from files.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use cellway_mapping::{MAX_REPLY_BYTES, Reply};
use http::{HeaderMap, StatusCode};
use url::Url;

use crate::origin::Origin;

const MOST_DOCUMENTS: usize = 256;
const MOST_BYTES: usize = 64 << 20;
/// Their schemas are imported for form's sake, and have nothing that is needed here.
const STANDARDS_HOSTS: [&str; 3] = ["www.w3.org", "schemas.xmlsoap.org", "docs.oasis-open.org"];

pub(super) struct Source {
    /// Where it was found, after any redirects.
    pub(super) url: Url,
    pub(super) text: String,
    pub(super) headers: HeaderMap,
}

impl Source {
    pub(super) fn read(path: &Path) -> anyhow::Result<Self> {
        let mut body = Vec::new();
        let read = std::fs::File::open(path)
            .and_then(|it| it.take(MAX_REPLY_BYTES as u64 + 1).read_to_end(&mut body));
        read.with_context(|| format!("cannot read the file {}; check the path", path.display()))?;
        let url =
            Url::from_file_path(path.canonicalize()?).ok().context("its path makes no URL")?;
        let reply = Reply { status: StatusCode::OK, headers: HeaderMap::new(), body: body.into() };
        let text =
            reply.document().context("the file is over 32 MiB; check that it is the right one")?;
        Ok(Self { url, text, headers: reply.headers })
    }

    /// Gets `url` with `origin`'s client, from whatever server it names.
    pub(super) async fn fetch(origin: &Origin, url: &Url) -> anyhow::Result<Self> {
        let found = origin.fetch_url(url).await?;
        found.check()?;
        Ok(Self {
            url: Url::parse(&found.url.to_string())?,
            text: found.text,
            headers: found.headers,
        })
    }

    /// Checks that it is a WSDL.
    pub(super) fn into_wsdl(self) -> anyhow::Result<Self> {
        let start =
            self.text.trim_start().chars().take(512).collect::<String>().to_ascii_lowercase();
        ensure!(!start.is_empty(), "it is empty; give the WSDL's own address");
        ensure!(
            !start.contains("<html") && !start.starts_with("<!doctype html"),
            "it is a web page, perhaps for logging in; give the WSDL's own address, and any login with --header"
        );
        let document = cellway_xslt::parse(&self.text).map_err(|why| anyhow::anyhow!("{why}"))?;
        match document.root_element().tag_name().name() {
            "definitions" | "description" => {}
            other => bail!(
                "its root element is {other:.64?}; give a WSDL, which starts with `definitions` or `description`"
            ),
        }
        Ok(self)
    }

    /// The URLs of what it imports.
    fn imports(&self) -> Result<Vec<Url>, cellway_xslt::Error> {
        let document = cellway_xslt::parse(&self.text)?;
        let imports = document
            .descendants()
            .filter(|it| matches!(it.tag_name().name(), "import" | "include" | "redefine"));
        let locations =
            imports.filter_map(|it| it.attribute("schemaLocation").or(it.attribute("location")));
        let urls = locations.filter_map(|location| self.url.join(location.trim()).ok());
        Ok(urls
            .filter(|url| !STANDARDS_HOSTS.contains(&url.host_str().unwrap_or_default()))
            .collect())
    }
}

/// The WSDL comes first. An import that cannot be had is reported and left out.
pub(super) async fn with_imports(origin: &Origin, wsdl: Source) -> Vec<Source> {
    let mut seen = vec![wsdl.url.clone()];
    let mut sources = vec![wsdl];
    let mut next = 0;
    while let Some(importer) = sources.get(next) {
        next += 1;
        let base = importer.url.clone();
        let imports = importer.imports().unwrap_or_else(|why| {
            eprintln!("warning: the import {} is left out: {why}", shown(&base));
            Vec::new()
        });
        for url in imports {
            if seen.contains(&url) {
                continue;
            } else if seen.len() == MOST_DOCUMENTS
                || sources.iter().map(|it| it.text.len()).sum::<usize>() > MOST_BYTES
            {
                eprintln!(
                    "warning: imports past {MOST_DOCUMENTS} documents or 64 MiB are left out"
                );
                return sources;
            }
            match import(origin, &base, &url).await {
                Ok(source) => sources.push(source),
                Err(why) => eprintln!("warning: the import {} is left out: {why:#}", shown(&url)),
            }
            seen.push(url);
        }
    }
    sources
}

async fn import(origin: &Origin, importer: &Url, url: &Url) -> anyhow::Result<Source> {
    if url.scheme() == "file" {
        ensure!(importer.scheme() == "file", "a server may not name a file on this machine");
        return Source::read(&url.to_file_path().ok().context("it is not a usable path")?);
    }
    // A server often names itself by an address that only its own network knows.
    if importer.scheme() != "file" && url.origin() != importer.origin() {
        let mut nearby = importer.clone();
        nearby.set_path(url.path());
        nearby.set_query(url.query());
        let is_schema = |source: &Source| {
            let names = ["schema", "definitions", "description"];
            cellway_xslt::parse(&source.text)
                .is_ok_and(|it| names.contains(&it.root_element().tag_name().name()))
        };
        if let Some(source) = Source::fetch(origin, &nearby).await.ok().filter(is_schema) {
            return Ok(source);
        }
    }
    Source::fetch(origin, url).await
}

/// Without any login.
fn shown(url: &Url) -> String {
    format!("{}://{}", url.scheme(), &url[url::Position::BeforeHost..])
}
