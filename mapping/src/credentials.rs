//! Tells credentials by their names, and by how their values look.
//!
//! A request with a credential is never stored or repeated on a router's own account. Taking
//! something else for one costs only its variant's replicas, so the rules lean that way.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::Service;

const SECRET_ENDINGS: [&str; 17] = [
    "accesskey",
    "apikey",
    "auth",
    "authkey",
    "authorization",
    "cookie",
    "credential",
    "credentials",
    "jwt",
    "passphrase",
    "passwd",
    "password",
    "pwd",
    "secret",
    "sessionid",
    "signature",
    "token",
];
/// These end too many ordinary words to count as endings.
const SECRET_NAMES: [&str; 5] = ["key", "pass", "session", "sig", "xgrafanaid"];
const SHORTEST_TOKEN: usize = 16;

impl Service {
    /// A digest of the credentials in `headers`, if they have any.
    pub fn credentials_in(&self, headers: &HeaderMap) -> Option<[u8; 32]> {
        let mut found =
            headers.iter().filter(|(name, value)| self.is_secret_header(name, value)).peekable();
        found.peek()?;
        let mut hasher = blake3::Hasher::new();
        for (name, value) in found {
            hasher.update(name.as_ref()).update(b":").update(value.as_bytes()).update(b"\n");
        }
        Some(hasher.finalize().into())
    }

    pub(crate) fn is_secret_header(&self, name: &HeaderName, value: &HeaderValue) -> bool {
        self.separates(name) && self.looks_like_secret_header(name, value)
    }

    /// Whether it would be a credential, even if the definition ignores it.
    pub(crate) fn looks_like_secret_header(&self, name: &HeaderName, value: &HeaderValue) -> bool {
        let name = name.as_str();
        let has_secret = || {
            let value = String::from_utf8_lossy(value.as_bytes());
            let mut words = value.split([' ', ',', ';', '=', '"']);
            self.is_secret_value(&value) || words.any(|word| self.is_secret_value(word))
        };
        let is_key = name.ends_with("-key") && name != "idempotency-key";
        is_key || self.is_secret_name(name) || !has_known_meaning(name) && has_secret()
    }

    pub(crate) fn is_secret_name(&self, name: &str) -> bool {
        let backwards =
            || name.bytes().rev().filter(u8::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase());
        let ends_in = |ending: &&str| backwards().take(ending.len()).eq(ending.bytes().rev());
        SECRET_ENDINGS.iter().any(ends_in)
            || SECRET_NAMES.iter().any(|secret| backwards().eq(secret.bytes().rev()))
            || self.credentials.iter().any(|listed| listed.eq_ignore_ascii_case(name))
    }

    /// What the definition itself spells out, such as a layer's name, is no secret.
    pub(crate) fn is_secret_value(&self, value: &str) -> bool {
        let value = value.trim();
        looks_secret(value) && !self.definition.toml.contains(value)
    }
}

/// Standard headers whose values may look random, and are not secret.
fn has_known_meaning(name: &str) -> bool {
    ["accept", "content-", "if-", "sec-", "x-forwarded-"].iter().any(|it| name.starts_with(it))
        || matches!(name, "host" | "origin" | "soapaction")
}

pub(crate) fn looks_secret(value: &str) -> bool {
    value.len() >= 8
        && (has_scheme(value) || has_web_token(value) || is_token(value) || is_password(value))
}

fn has_scheme(value: &str) -> bool {
    let is_scheme = |word: &str| ["bearer", "basic"].iter().any(|it| it.eq_ignore_ascii_case(word));
    let is_login = |authority: &str| authority.split_once('@').is_some_and(|it| it.0.contains(':'));
    value.split_once(' ').is_some_and(|(scheme, rest)| is_scheme(scheme) && !rest.contains(' '))
        || value
            .split_once("://")
            .and_then(|(_, rest)| rest.split('/').next())
            .is_some_and(is_login)
}

/// A JSON Web Token (RFC 7519) starts with `{"` in base64.
fn has_web_token(value: &str) -> bool {
    value.split_once("eyJ").is_some_and(|(_, rest)| rest.len() > 16 && rest.contains('.'))
}

/// One word that has a random stretch, or calls itself a secret.
fn is_token(value: &str) -> bool {
    if !value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~+/=:|".contains(&byte)) {
        return false;
    }
    let lower = value.to_ascii_lowercase();
    let mut words = lower.split(|c: char| !c.is_ascii_alphabetic());
    // Base64 has a few marks among its letters, so those do not end a stretch.
    let mut stretches = value.split(['.', ':', '|']);
    words.any(|word| matches!(word, "secret" | "password" | "passwd" | "token" | "apikey"))
        || find_uuid(value).is_some()
        || stretches.any(is_random)
        || value.split(|c: char| !c.is_ascii_alphanumeric()).any(is_random)
}

/// Words and numbers run on for several characters. In random text, letters and digits, and small
/// letters and capitals, change places all the time.
fn is_random(stretch: &str) -> bool {
    let length = stretch.bytes().filter(u8::is_ascii_alphanumeric).count();
    let is_change = |&&[a, b]: &&[u8; 2]| {
        a.is_ascii_alphabetic() && b.is_ascii_digit()
            || a.is_ascii_digit() && b.is_ascii_alphabetic()
            || a.is_ascii_lowercase() && b.is_ascii_uppercase()
    };
    let changes = stretch.as_bytes().array_windows().filter(is_change).count();
    let is_unbroken = length == stretch.len();
    let has_digit = stretch.bytes().any(|byte| byte.is_ascii_digit());
    let is_hex = changes > 0 && stretch.bytes().all(|byte| byte.is_ascii_hexdigit());
    let least_changes = if is_unbroken && has_digit { 4 } else { 2 + length / 4 };
    length >= SHORTEST_TOKEN && (is_hex || changes >= least_changes && !is_camel_case(stretch))
}

/// Words of four letters or more on average, as in `RoadsOfTheRegion2020`.
fn is_camel_case(stretch: &str) -> bool {
    let letters = stretch.trim_end_matches(|c: char| c.is_ascii_digit()).as_bytes();
    let capitals = letters.iter().filter(|byte| byte.is_ascii_uppercase()).count();
    let is_word_start = |[a, b]: &[u8; 2]| !a.is_ascii_uppercase() || b.is_ascii_lowercase();
    letters.iter().all(u8::is_ascii_alphabetic)
        && letters.array_windows().all(is_word_start)
        && capitals * 4 <= letters.len()
}

/// One word with letters, a digit, and a mark that names and queries have no use for.
fn is_password(value: &str) -> bool {
    let has = |is_it: fn(&u8) -> bool| value.as_bytes().iter().any(is_it);
    !has(|byte| byte.is_ascii_whitespace() || b"()[]{}<>\"',/".contains(byte))
        && has(u8::is_ascii_alphabetic)
        && has(u8::is_ascii_digit)
        && has(|byte| b"!#$&@?".contains(byte))
}

/// Where the first UUID in `text` stands.
pub(crate) fn find_uuid(text: &str) -> Option<std::ops::Range<usize>> {
    let fits = |(at, byte): (usize, &u8)| match at {
        8 | 13 | 18 | 23 => *byte == b'-',
        _ => byte.is_ascii_hexdigit(),
    };
    let start = text.as_bytes().windows(36).position(|it| it.iter().enumerate().all(fits))?;
    Some(start..start + 36)
}
