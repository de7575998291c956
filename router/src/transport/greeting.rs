//! How an address shows that it belongs to the mesh, before it is sent the token.
//!
//! An address that gossip gave may have passed to another program since. So each connection to one
//! begins with a challenge, which only a holder of the token can make or answer.

use std::collections::HashSet;
use std::sync::Arc;

use cellway_http::{Endpoint, Greeting};
use cellway_mapping::BaseUrl;
use cellway_replica::Token;
use http::response::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use parking_lot::Mutex;

/// On a request: a random number, and its signature.
const CHALLENGE: HeaderName = HeaderName::from_static("cellway-challenge");
/// On the reply: another signature of that number.
const PROOF: HeaderName = HeaderName::from_static("cellway-proof");
/// All that a router of the first release can show is how it refuses a request with no token.
const OLDER_REFUSAL: &str = "the token is missing or wrong: this is a mesh port";
const MOST_ADDRESSES: usize = 16_384;

pub(crate) struct Greeter {
    key: [u8; blake3::KEY_LEN],
    /// The hosts of members that can answer a challenge. Nothing less is taken from those.
    able: Mutex<HashSet<String>>,
}

impl Greeter {
    pub(crate) const WRONG_TOKEN: &str =
        "the token is wrong for this mesh; give every router the same CELLWAY_TOKEN";

    pub(crate) fn new(token: &Token) -> Arc<Self> {
        let key = blake3::derive_key("cellway mesh greeting 1", token.bearer().as_bytes());
        Arc::new(Self { key, able: Mutex::default() })
    }

    /// Notes whether the member that is now at `url` can answer a challenge.
    pub(crate) fn note_member(&self, url: &BaseUrl, is_able: bool) {
        let mut able = self.able.lock();
        if !is_able {
            able.remove(url.host().as_str());
        } else if able.len() < MOST_ADDRESSES {
            able.insert(url.host().to_string());
        }
    }

    pub(crate) fn is_challenge(headers: &HeaderMap) -> bool {
        headers.contains_key(CHALLENGE)
    }

    /// The header that answers a challenge, if that was made with the same token.
    pub(crate) fn answer(&self, headers: &HeaderMap) -> Option<(HeaderName, HeaderValue)> {
        let (number, signature) = headers.get(CHALLENGE)?.to_str().ok()?.split_once(' ')?;
        let is_genuine = blake3::Hash::from_hex(signature).ok()? == self.sign("challenge", number);
        let proof = self.sign("proof", number).to_hex().as_str().try_into().ok()?;
        is_genuine.then_some((PROOF, proof))
    }

    fn sign(&self, purpose: &str, number: &str) -> blake3::Hash {
        blake3::keyed_hash(&self.key, format!("{purpose} {number}").as_bytes())
    }
}

impl Greeting for Greeter {
    fn challenge(&self) -> HeaderMap {
        let number = format!("{:032x}", rand::random::<u128>());
        let value = format!("{number} {}", self.sign("challenge", &number));
        value.try_into().into_iter().map(|value| (CHALLENGE, value)).collect()
    }

    fn judge(
        &self,
        server: Endpoint<'_>,
        sent: &HeaderMap,
        head: &Parts,
        body: &[u8],
    ) -> Result<(), String> {
        let is_refusal = |text: &str| {
            head.status == StatusCode::UNAUTHORIZED && body.starts_with(text.as_bytes())
        };
        // Each number is used once, so the time that this comparison takes gives nothing away.
        let is_proved =
            self.answer(sent).is_some_and(|(name, proof)| head.headers.get(name) == Some(&proof));
        if is_proved
            || is_refusal(OLDER_REFUSAL) && !self.able.lock().contains(server.host().as_str())
        {
            Ok(())
        } else if is_refusal(Self::WRONG_TOKEN) {
            Err(format!("it refused: {}", Self::WRONG_TOKEN))
        } else {
            Err("it is not a mesh port, or not one of this mesh".to_owned())
        }
    }
}
