//! Proposes a definition from a WSDL. Names are only hints, so every read is left commented out.
//!
//! `documents` fetches it, and `endpoint` finds its server. `schema` and `operations` read it,
//! `ranges` guesses what its arguments mean, and `draft` writes the tables.

mod documents;
mod draft;
mod endpoint;
mod operations;
mod ranges;
mod schema;

use std::path::Path;

use anyhow::Context;
use cellway_mapping::{CACHE_CONTROL_REMEDY, COOKIE_REMEDY};
use cellway_xslt::roxmltree::Document;
use http::header::{CACHE_CONTROL, SET_COOKIE};
use http::{HeaderMap, Uri};
use url::Url;

use self::documents::Source;
use self::draft::Draft;
use self::endpoint::Endpoint;
use self::schema::Declarations;
use crate::drafting::{comment, one_or_list, quoted};
use crate::origin::Origin;

/// A WSDL, and the URL that was given for it.
pub(super) struct Wsdl {
    asked: Url,
    source: Source,
}

impl Wsdl {
    pub(super) fn read(file: &Path) -> anyhow::Result<Self> {
        let source = Source::read(file)?.into_wsdl();
        let source = source
            .map_err(|why| anyhow::anyhow!("the file {} is no WSDL: {why}", file.display()))?;
        Ok(Self { asked: source.url.clone(), source })
    }

    /// Gets `url`, or else the same with `?wsdl`. The error says why the first was no WSDL.
    pub(super) async fn fetch(origin: &Origin, url: &Uri) -> anyhow::Result<Self> {
        let target = url.path_and_query().map_or("/", |target| target.as_str());
        let asked =
            Url::parse(&format!("{}{target}", origin.url)).context("it is not a usable URL")?;
        let get = async |url| {
            Source::fetch(origin, &url).await?.into_wsdl().map(|source| Self { asked: url, source })
        };
        let mut with_query = asked.clone();
        with_query.set_query(Some("wsdl"));
        match get(asked.clone()).await {
            Err(why) if with_query != asked => get(with_query).await.map_err(|_| why),
            outcome => outcome,
        }
    }

    /// The text of the definition. `origin` has the client with which to fetch imports.
    pub(super) async fn propose(self, origin: &Origin) -> String {
        let sources = documents::with_imports(origin, self.source).await;
        let documents: Vec<_> =
            sources.iter().filter_map(|it| cellway_xslt::parse(&it.text).ok()).collect();
        let endpoint = endpoint::choose(&self.asked, &sources, &documents).await;
        let declarations = Declarations::new(&documents);
        let operations = operations::read(&documents, &declarations);
        let tables = Draft::new(&declarations)
            .tables(&operations, operations::have_http_binding(&documents));

        let obstacles = obstacles(&sources[0].headers, &endpoint);
        endpoint.note.iter().chain(&obstacles).for_each(|note| eprintln!("note: {note}"));
        eprintln!(
            "Nothing will be reused yet, and nothing was tried: a WSDL does not say which calls only read.\n\
             Confirm each read, mark each write that is not marked, and run `cellway verify`.\n\
             Or record some calls with `cellway router --record FILE`, and let `cellway learn FILE` write it all."
        );
        let paths: Vec<_> = endpoint.paths.iter().map(|path| quoted(path)).collect();
        format!(
            "# Proposed from the WSDL. As it stands it relays every call and caches nothing.\n\
             # Check each line marked CONFIRM, remove the `#> ` before the reads that are right,\n\
             # and prove each with `cellway verify`.\n\
             name = \"{}\"\n{}origin = {}\npath = {}\n\
             ttl = \"1m\"                # CONFIRM: how old an answer may be\n\
             target_latency = \"500ms\"  # what clients should see\n{}{tables}",
            service_name(&documents),
            endpoint
                .note
                .as_ref()
                .map(|note| comment(&format!("CONFIRM: {note}.")))
                .unwrap_or_default(),
            quoted(&endpoint.origin),
            one_or_list(&paths),
            obstacles.iter().map(|it| comment(&format!("CONFIRM: {it}."))).collect::<String>(),
        )
    }
}

fn service_name(documents: &[Document<'_>]) -> String {
    let services =
        documents.iter().flat_map(Document::descendants).filter(|it| it.has_tag_name("service"));
    let name = services
        .filter_map(|it| it.attribute("name"))
        .find(|it| cellway_mapping::is_valid_name(it));
    name.unwrap_or("service").to_ascii_lowercase()
}

/// The defaults that are likely to stop all reuse, to judge by the `headers` that the WSDL came with.
fn obstacles(headers: &HeaderMap, endpoint: &Endpoint) -> Vec<String> {
    let is_private =
        headers.get_all(CACHE_CONTROL).iter().any(|it| it.as_bytes().starts_with(b"private"))
            || headers.contains_key("x-aspnet-version")
            || endpoint.paths.iter().any(|path| path.to_ascii_lowercase().ends_with(".asmx"));
    let private = is_private.then(|| {
        format!(
            "such a server marks every reply `private`, so none is held; {CACHE_CONTROL_REMEDY}"
        )
    });
    let cookie = headers.contains_key(SET_COOKIE).then(|| {
        format!("the server sets a cookie, and a reply that does is not held; {COOKIE_REMEDY}")
    });
    private.into_iter().chain(cookie).collect()
}
