//! Decides from a WSDL's addresses which server is the origin, and which paths are the service's.

use std::time::Duration;

use cellway_xslt::roxmltree::Document;
use url::{Position, Url};

use super::documents::Source;
use crate::client::is_local;

const MOST_PATHS: usize = 32;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Stands in a definition whose WSDL is a file with no address.
const UNKNOWN: &str = "http://127.0.0.1:8000/";

pub(super) struct Endpoint {
    /// The scheme, host and port.
    pub(super) origin: String,
    /// The first is that of a SOAP port.
    pub(super) paths: Vec<String>,
    /// What the user should know about the choice.
    pub(super) note: Option<String>,
}

/// `asked` is the URL that the user gave, and `sources` start with what was found there.
pub(super) async fn choose(
    asked: &Url,
    sources: &[Source],
    documents: &[Document<'_>],
) -> Endpoint {
    let found = &sources[0].url;
    let mut addresses = addresses(documents, found);
    // A redirect may mean that the service has moved, or only that its WSDL is kept elsewhere.
    let has_moved =
        asked.path() == found.path() || addresses.iter().any(|it| it.path() == found.path());
    let given = if has_moved { found } else { asked };
    addresses.sort_by_key(|it| (it.origin() != given.origin(), it.path() != given.path()));

    let (server, note) = match addresses.first() {
        None if given.scheme() == "file" => (
            Url::parse(UNKNOWN).unwrap_or(given.clone()),
            Some("the WSDL names no address, so set `origin` and `path`".to_owned()),
        ),
        None => (given.clone(), None),
        Some(address) if address.origin() == given.origin() || given.scheme() == "file" => {
            (address.clone(), None)
        }
        Some(address) if is_other_name(address, given).await => {
            let note = format!(
                "the WSDL calls the server {}, which is taken for another name of this one",
                base(address)
            );
            (given.clone(), Some(note))
        }
        Some(address) => {
            let note =
                format!("the WSDL names {} as its endpoint, so that is the origin", base(address));
            (address.clone(), Some(note))
        }
    };

    let named = addresses.first().map(Url::origin);
    let ports = addresses.iter().filter(|it| Some(it.origin()) == named);
    let described = [given].into_iter().chain(sources.iter().map(|it| &it.url));
    let served = described.filter(|it| it.origin() == server.origin());
    let mut paths = outermost(ports.chain(served).map(Url::path).collect());
    if paths.is_empty() || paths.len() > MOST_PATHS {
        paths.truncate(1);
        paths.push("/".to_owned());
    }
    Endpoint { origin: base(&server), paths, note }
}

/// Those of SOAP ports come first.
fn addresses(documents: &[Document<'_>], base: &Url) -> Vec<Url> {
    let nodes = documents.iter().flat_map(Document::descendants);
    let mut stated: Vec<_> = nodes
        .filter_map(|node| match node.tag_name().name() {
            "address" => {
                Some((node.tag_name().namespace()?.contains("soap"), node.attribute("location")?))
            }
            "endpoint" => Some((
                node.attribute("binding")?.to_ascii_lowercase().contains("soap"),
                node.attribute("address")?,
            )),
            _ => None,
        })
        .collect();
    stated.sort_by_key(|&(is_soap, _)| !is_soap);
    // Anything else is a placeholder, such as REPLACE_WITH_ACTUAL_URL.
    let usable = stated
        .iter()
        .map(|(_, it)| it.trim())
        .filter(|it| it.starts_with('/') || it.contains("://"));
    let urls = usable.filter_map(|location| base.join(location).ok());
    urls.filter(|url| matches!(url.scheme(), "http" | "https")).collect()
}

/// Whether `address` is only how the server at `given` knows itself, as one behind a proxy or in a
/// container does.
async fn is_other_name(address: &Url, given: &Url) -> bool {
    if is_local(address) && !is_local(given) {
        return true;
    }
    let is_served_by_endpoint = given.query().is_some() && address.path().starts_with(given.path());
    let is_same_machine = address.host() == given.host() || is_local(address) && is_local(given);
    is_served_by_endpoint && !(is_same_machine && is_listening(address).await)
}

async fn is_listening(address: &Url) -> bool {
    let host = address.host_str().unwrap_or_default();
    let connecting = tokio::net::TcpStream::connect(format!(
        "{host}:{}",
        address.port_or_known_default().unwrap_or(80)
    ));
    matches!(tokio::time::timeout(CONNECT_TIMEOUT, connecting).await, Ok(Ok(_)))
}

/// The first path, and each of the others that lies under no other.
fn outermost(paths: Vec<&str>) -> Vec<String> {
    let paths: Vec<_> = paths.iter().map(|path| path.trim_end_matches('/')).collect();
    let mut kept = Vec::new();
    for path in &paths {
        let lies_under =
            |other: &&str| path.strip_prefix(other).is_some_and(|it| it.starts_with('/'));
        let path = if path.is_empty() { "/" } else { path }.to_owned();
        if kept.is_empty() || !kept.contains(&path) && !paths.iter().any(lies_under) {
            kept.push(path);
        }
    }
    kept
}

fn base(url: &Url) -> String {
    format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort])
}
