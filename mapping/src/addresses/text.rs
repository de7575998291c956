//! Finds an origin's addresses in any text, by looking at what follows each `http`.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::LazyLock;

use http::uri::Authority;
use memchr::memchr2;
use memchr::memmem::{self, Finder};

use super::{AddressHoles, OriginHosts, SIGNATURE, spell_public};

/// A longer address is routed by this much of it.
pub(super) const MAX_URL_BYTES: usize = 2048;
const MAX_HOST_BYTES: usize = 300;
/// A namespace that is declared this near the top is also known where it is only mentioned.
const TOP_BYTES: usize = 4096;
/// How far after a mention its declaration is looked for, within the same tag.
const LOOKAHEAD_BYTES: usize = 4096;
/// How far before an address the name of its attribute is looked for.
const LOOKBEHIND_BYTES: usize = 128;

static HTTP: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("http"));

/// Where a text names the origin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FoundAddress {
    base: Range<usize>,
    path: Range<usize>,
    route: Box<str>,
    is_in_xml: bool,
}

impl FoundAddress {
    /// The bytes of its scheme, host and port, and of any `origin_path`, which are the ones to replace.
    pub fn base(&self) -> Range<usize> {
        self.base.clone()
    }

    /// The bytes of its path, which follow the base. They may be none.
    pub fn path(&self) -> Range<usize> {
        self.path.clone()
    }

    /// Its path as `is_routed` takes it: never empty, and without JSON's escapes for slashes.
    pub fn route(&self) -> &str {
        &self.route
    }

    /// What takes the place of its base, for a client that reached the router at `public`.
    pub fn replacement(&self, public: &str) -> String {
        spell_public(public, self.is_in_xml)
    }
}

/// Reads one text, in pieces. It keeps only what may be the start of an address.
#[derive(Default)]
pub(super) struct TextScanner {
    /// The offset before which every address has been found.
    settled: usize,
    /// The bytes just before that offset.
    behind: Vec<u8>,
    /// The bytes from that offset on.
    tail: Vec<u8>,
    /// The origin's addresses that the top of the document declares as namespaces.
    namespaces: Vec<Vec<u8>>,
    last_host: LastHost,
    signature: Option<usize>,
    /// The only places to look at, in a text that comes in one piece.
    holes: Option<AddressHoles>,
}

/// Most texts name the same host again and again, so the last verdict on one is kept.
#[derive(Default)]
struct LastHost {
    name: Vec<u8>,
    is_origin: bool,
}

/// More of the text is needed to tell.
struct Incomplete;

/// The text from an `http` on, as far as it has arrived.
#[derive(Clone, Copy)]
struct Ahead<'t> {
    bytes: &'t [u8],
    is_last: bool,
}

impl TextScanner {
    pub(super) fn for_holes(holes: AddressHoles) -> Self {
        Self { holes: Some(holes), ..Self::default() }
    }

    /// Reads the next piece, and gives the addresses that are now certain, in order.
    pub(super) fn scan(
        &mut self,
        piece: &[u8],
        is_xml: bool,
        is_last: bool,
        hosts: OriginHosts<'_>,
    ) -> Vec<FoundAddress> {
        let mut found = Vec::new();
        if self.signature.is_some() {
            return found;
        }
        let mut window = Cow::Borrowed(piece);
        if !self.tail.is_empty() {
            window = Cow::Owned([&self.tail, piece].concat());
        }
        let holes = self.holes.take();
        let mut holes = holes.as_ref().map(|holes| holes.starts_from(0));
        let mut next_http = |from: usize| match &mut holes {
            Some(holes) => holes.find(|&at| at >= from && window[at..].starts_with(b"http")),
            None => HTTP.find(&window[from..]).map(|at| from + at),
        };
        let mut from = 0;
        let scanned = loop {
            let Some(at) = next_http(from) else {
                break window.len() - if is_last { 0 } else { partial_http(&window[from..]) };
            };
            let ahead = Ahead { bytes: &window[at..], is_last };
            match self.examine(&window[..at], ahead, is_xml, hosts) {
                Err(Incomplete) => break at,
                Ok(_) if self.signature.is_some() => return found,
                Ok(None) => from = at + 4,
                Ok(Some(address)) => {
                    from = address.base.end - self.settled;
                    found.push(address);
                }
            }
        };
        self.behind = self.lookbehind(&window[..scanned]);
        self.tail = window[scanned..].to_vec();
        self.settled += scanned;
        found
    }

    /// The offset before which there are no more addresses. `None` if there are none at all.
    pub(super) fn settled(&self) -> Option<usize> {
        self.signature.is_none().then_some(self.settled)
    }

    /// Where XML first shows that it is signed. The scan ends there.
    pub(super) fn signature(&self) -> Option<usize> {
        self.signature
    }

    /// Decides on the `http` that stands between `before` and `ahead`.
    fn examine(
        &mut self,
        before: &[u8],
        ahead: Ahead<'_>,
        is_xml: bool,
        hosts: OriginHosts<'_>,
    ) -> Result<Option<FoundAddress>, Incomplete> {
        let start = self.settled + before.len();
        if is_xml && ahead.has(0, SIGNATURE)? {
            self.signature = Some(start);
            return Ok(None);
        }
        let Some(host) = ahead.host()? else { return Ok(None) };
        if !self.last_host.is_origin(&ahead.bytes[host.clone()], hosts) {
            return Ok(None);
        }
        let length = ahead.find(host.end, MAX_URL_BYTES, ends_path)?;
        if is_xml && self.is_namespace(before, ahead, length)? {
            return Ok(None);
        }
        // In JSON, a backslash at the end belongs to the quote that follows.
        let path = &ahead.bytes[host.end..length];
        let path = &path[..path.iter().rposition(|&byte| byte != b'\\').map_or(0, |at| at + 1)];
        let Some(prefix) = hosts.prefix_length(path) else { return Ok(None) };
        let path = &path[prefix..];
        let route = String::from_utf8_lossy(path).replace("\\/", "/");
        let path_start = start + host.end + prefix;
        Ok(Some(FoundAddress {
            base: start..path_start,
            path: path_start..path_start + path.len(),
            route: if route.starts_with('/') { route.into() } else { "/".into() },
            is_in_xml: is_xml,
        }))
    }

    /// Whether the address of this `length` declares a namespace or, as in `xsi:schemaLocation`,
    /// mentions one.
    fn is_namespace(
        &mut self,
        before: &[u8],
        ahead: Ahead<'_>,
        length: usize,
    ) -> Result<bool, Incomplete> {
        let url = &ahead.bytes[..length];
        let is_near_top = self.settled + before.len() < TOP_BYTES;
        let is_quoted = |end: usize| matches!(ahead.bytes.get(end), Some(b'"' | b'\''));
        let has_query = ahead.has(length, "?")?;
        if opens_declaration(&self.lookbehind(before)) {
            if is_near_top && is_quoted(length) {
                self.namespaces.push(url.to_vec());
            }
            return Ok(true);
        }
        if has_query {
            return Ok(false);
        }
        let is_declared = self.namespaces.iter().any(|namespace| namespace == url);
        if is_declared || !is_near_top {
            return Ok(is_declared);
        }
        let rest_of_tag = &ahead.bytes[..ahead.end_of_tag(length)?];
        Ok(memmem::find_iter(rest_of_tag, url).any(|at| {
            let end = at + length;
            end < rest_of_tag.len() && is_quoted(end) && opens_declaration(&rest_of_tag[..at])
        }))
    }

    /// The last bytes of the text up to the end of `before`, which starts at the settled offset.
    fn lookbehind(&self, before: &[u8]) -> Vec<u8> {
        let recent = &before[before.len().saturating_sub(LOOKBEHIND_BYTES)..];
        let surplus = (self.behind.len() + recent.len()).saturating_sub(LOOKBEHIND_BYTES);
        [&self.behind[surplus..], recent].concat()
    }
}

impl LastHost {
    fn is_origin(&mut self, host: &[u8], hosts: OriginHosts<'_>) -> bool {
        if self.name != host {
            self.is_origin = Authority::try_from(host).is_ok_and(|host| hosts.contains(&host));
            self.name = host.to_vec();
        }
        self.is_origin
    }
}

/// The offsets in `text` that a [`TextScanner`] could act on, whatever stands around the text.
/// Without `hosts`, any host may be the origin's.
pub(super) fn possible_addresses(
    text: &[u8],
    hosts: Option<OriginHosts<'_>>,
) -> impl Iterator<Item = usize> {
    let mut last_host = LastHost::default();
    let mut matters = move |ahead: Ahead<'_>| -> Result<bool, Incomplete> {
        let Some(hosts) = hosts else { return Ok(true) };
        let is_origin = |host| last_host.is_origin(&ahead.bytes[host], hosts);
        Ok(ahead.has(0, SIGNATURE)? || ahead.host()?.is_some_and(is_origin))
    };
    let whole = HTTP
        .find_iter(text)
        .filter(move |&at| matters(Ahead { bytes: &text[at..], is_last: false }).unwrap_or(true));
    let cut_short = Some(text.len() - partial_http(text)).filter(|&at| at < text.len());
    whole.chain(cut_short)
}

impl Ahead<'_> {
    /// Whether `text` stands at the offset `at`.
    fn has(self, at: usize, text: &str) -> Result<bool, Incomplete> {
        let rest = &self.bytes[at..];
        if !self.is_last && rest.len() < text.len() && text.as_bytes().starts_with(rest) {
            return Err(Incomplete);
        }
        Ok(rest.starts_with(text.as_bytes()))
    }

    /// The offset of the first byte from `from` on that `is_end`, or else `limit`.
    fn find(self, from: usize, limit: usize, is_end: fn(u8) -> bool) -> Result<usize, Incomplete> {
        let searched = &self.bytes[from..self.bytes.len().min(limit)];
        self.or_limit(searched.iter().position(|&byte| is_end(byte)).map(|at| from + at), limit)
    }

    fn end_of_tag(self, from: usize) -> Result<usize, Incomplete> {
        let limit = from + LOOKAHEAD_BYTES;
        let searched = &self.bytes[from..self.bytes.len().min(limit)];
        self.or_limit(memchr2(b'<', b'>', searched).map(|at| from + at), limit)
    }

    fn or_limit(self, found: Option<usize>, limit: usize) -> Result<usize, Incomplete> {
        match found {
            Some(at) => Ok(at),
            None if self.is_last || self.bytes.len() >= limit => Ok(self.bytes.len().min(limit)),
            None => Err(Incomplete),
        }
    }

    /// Where the host and port stand, if this is a URL. JSON may escape each slash.
    fn host(self) -> Result<Option<Range<usize>>, Incomplete> {
        let mut at = "http".len();
        for (optional, required) in [("s", ":"), ("\\", "/"), ("\\", "/")] {
            at += usize::from(self.has(at, optional)?);
            if !self.has(at, required)? {
                return Ok(None);
            }
            at += 1;
        }
        let ends_host = |byte| ends_path(byte) || matches!(byte, b'/' | b'\\');
        let end = self.find(at, MAX_HOST_BYTES, ends_host)?;
        Ok((end < MAX_HOST_BYTES).then_some(at..end))
    }
}

fn ends_path(byte: u8) -> bool {
    byte.is_ascii_whitespace() || matches!(byte, b'"' | b'\'' | b'<' | b'>' | b'?' | b'#' | b'{')
}

/// How many bytes at the end of `text` may be the start of `http`.
fn partial_http(text: &[u8]) -> usize {
    (1..4).find(|&length| text.ends_with(&b"http"[..length])).unwrap_or(0)
}

/// Whether `before` ends with the likes of `xmlns:a="` or `targetNamespace="`.
fn opens_declaration(before: &[u8]) -> bool {
    let unquoted = before.strip_suffix(b"\"").or(before.strip_suffix(b"'")).unwrap_or(before);
    let Some(named) = unquoted.trim_ascii_end().strip_suffix(b"=") else { return false };
    let name = named.trim_ascii_end().rsplit(u8::is_ascii_whitespace).next().unwrap_or_default();
    name.starts_with(b"xmlns") || name.to_ascii_lowercase().ends_with(b"namespace")
}
