//! `Cache-Control` (5.2), and `CDN-Cache-Control`, which outranks it (RFC 9213).

use std::time::Duration;

use http::header::{CACHE_CONTROL, PRAGMA};
use http::{HeaderMap, HeaderName};
use sfv::{BareItem, Dictionary, ListEntry};

use crate::fields::{delta_seconds, members};

/// Where a directive comes twice, the first counts. A time that cannot be read is zero.
#[derive(Clone, Debug, Default)]
pub(crate) struct Directives {
    pub(crate) max_age: Option<Duration>,
    pub(crate) s_maxage: Option<Duration>,
    pub(crate) max_stale: Option<Duration>,
    pub(crate) min_fresh: Option<Duration>,
    pub(crate) stale_while_revalidate: Option<Duration>,
    pub(crate) stale_if_error: Option<Duration>,
    pub(crate) no_cache: bool,
    pub(crate) no_store: bool,
    pub(crate) private: bool,
    pub(crate) public: bool,
    pub(crate) must_revalidate: bool,
    pub(crate) proxy_revalidate: bool,
    pub(crate) must_understand: bool,
    pub(crate) only_if_cached: bool,
    no_transform: bool,
    /// The fields that `no-cache` or `private` name.
    pub(crate) withheld: Vec<HeaderName>,
    /// They came from `CDN-Cache-Control`, so `Expires` does not count either.
    pub(crate) are_targeted: bool,
}

/// Whether a request or response says `no-transform`.
pub fn forbids_transforming(headers: &HeaderMap) -> bool {
    Directives::parse(headers).no_transform
}

impl Directives {
    pub(crate) fn of_request(headers: &HeaderMap) -> Self {
        let mut directives = Self::parse(headers);
        // What HTTP/1.0 clients say (5.4).
        directives.no_cache |= !headers.contains_key(CACHE_CONTROL)
            && members(headers, &PRAGMA).any(|member| member.eq_ignore_ascii_case("no-cache"));
        directives
    }

    pub(crate) fn of_response(headers: &HeaderMap) -> Self {
        Self::targeted(headers).unwrap_or_else(|| Self::parse(headers))
    }

    fn parse(headers: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for member in members(headers, &CACHE_CONTROL) {
            let (name, argument) =
                member.split_once('=').map_or((&*member, None), |(name, text)| (name, Some(text)));
            let unquoted = argument.map(|text| {
                text.strip_prefix('"').and_then(|text| text.strip_suffix('"')).unwrap_or(text)
            });
            directives.add(&name.trim_end().to_ascii_lowercase(), unquoted);
        }
        directives
    }

    /// A field that is empty or does not parse is ignored, and so is a value of the wrong type.
    fn targeted(headers: &HeaderMap) -> Option<Self> {
        let lines: Vec<_> =
            headers.get_all("cdn-cache-control").iter().map(|line| line.as_bytes()).collect();
        let dictionary: Dictionary = sfv::Parser::new(&lines.join(&b',')).parse().ok()?;
        let mut directives = Self { are_targeted: true, ..Self::default() };
        for (name, entry) in &dictionary {
            let (name, ListEntry::Item(item)) = (name.as_str(), entry) else { continue };
            let takes_time = name.contains("age") || name.starts_with("stale-");
            match &item.bare_item {
                BareItem::Integer(seconds) if takes_time => {
                    directives.add(name, Some(&seconds.to_string()))
                }
                BareItem::Boolean(true) if !takes_time => directives.add(name, None),
                BareItem::String(fields) if !takes_time => {
                    directives.add(name, Some(fields.as_str()))
                }
                _ => {}
            }
        }
        (!dictionary.is_empty()).then_some(directives)
    }

    fn add(&mut self, name: &str, argument: Option<&str>) {
        let time = argument.and_then(delta_seconds).unwrap_or_default();
        let fields: Option<Vec<HeaderName>> = argument
            .and_then(|list| list.split(',').map(|name| name.trim().parse().ok()).collect());
        match (name, fields) {
            ("max-age", _) => _ = self.max_age.get_or_insert(time),
            ("s-maxage", _) => _ = self.s_maxage.get_or_insert(time),
            ("max-stale", _) => {
                _ = self.max_stale.get_or_insert(argument.map_or(Duration::MAX, |_| time))
            }
            ("min-fresh", _) => _ = self.min_fresh.get_or_insert(time),
            ("stale-while-revalidate", _) => _ = self.stale_while_revalidate.get_or_insert(time),
            ("stale-if-error", _) => _ = self.stale_if_error.get_or_insert(time),
            ("no-cache" | "private", Some(fields)) => self.withheld.extend(fields),
            ("no-cache", None) => self.no_cache = true,
            ("private", None) => self.private = true,
            ("no-store", _) => self.no_store = true,
            ("public", _) => self.public = true,
            ("must-revalidate", _) => self.must_revalidate = true,
            ("proxy-revalidate", _) => self.proxy_revalidate = true,
            ("must-understand", _) => self.must_understand = true,
            ("only-if-cached", _) => self.only_if_cached = true,
            ("no-transform", _) => self.no_transform = true,
            _ => {}
        }
    }

    /// It says outright that a shared cache may give it to others.
    pub(crate) fn is_shared(&self) -> bool {
        self.public || self.s_maxage.is_some()
    }

    pub(crate) fn forbids_stale(&self) -> bool {
        self.no_cache || self.must_revalidate || self.proxy_revalidate || self.s_maxage.is_some()
    }
}
