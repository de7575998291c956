//! The shared secret that guards admin, mesh and replica ports.

use std::fmt;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use subtle::ConstantTimeEq;

/// A secret that fits in a header and never shows in logs.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(HeaderValue);

impl Token {
    pub fn new(secret: &str) -> Result<Self, &'static str> {
        let secret = secret.trim();
        let usable = (1..=1024).contains(&secret.len())
            && secret.bytes().all(|byte| byte.is_ascii_graphic());
        let bearer = HeaderValue::try_from(format!("Bearer {secret}")).ok().filter(|_| usable);
        let mut bearer = bearer
            .ok_or("the token is not usable; give 1 to 1024 ASCII characters with no spaces")?;
        bearer.set_sensitive(true);
        Ok(Self(bearer))
    }

    /// The token as a header value: `Bearer …`.
    pub fn bearer(&self) -> HeaderValue {
        self.0.clone()
    }

    /// Whether `offered` is this token, compared in constant time.
    pub fn accepts(&self, offered: Option<&HeaderValue>) -> bool {
        let (scheme, secret) = self.0.as_bytes().split_at("Bearer ".len());
        let offered = offered.and_then(|offered| offered.as_bytes().split_at_checked(scheme.len()));
        offered.is_some_and(|offered| {
            offered.0.eq_ignore_ascii_case(scheme) && bool::from(offered.1.ct_eq(secret))
        })
    }

    pub fn authorizes(&self, headers: &HeaderMap) -> bool {
        self.accepts(headers.get(AUTHORIZATION))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
