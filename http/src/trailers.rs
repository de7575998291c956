//! The fields that follow a body (RFC 9110, section 6.5).

use std::sync::{Arc, OnceLock};

use http::HeaderMap;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, HOST, TRAILER};

use crate::{Body, Response, strip_hop_headers};

/// A message's trailers, which are known once its body has been read to the end. Those of a
/// response travel in its extensions.
#[derive(Clone, Default)]
pub struct Trailers(Option<Arc<OnceLock<HeaderMap>>>);

impl Trailers {
    pub(crate) const NONE: Self = Self(None);

    /// The fields, if there are any and they have come.
    pub fn get(&self) -> Option<&HeaderMap> {
        self.0.as_ref()?.get()
    }

    /// Only a body of unknown length is searched for trailers, so that others cost nothing.
    pub(crate) fn expected_if(is_expected: bool) -> Self {
        Self(is_expected.then(Arc::default))
    }

    /// Keeps `fields`, except those that could pass for the framing or routing of a message.
    pub(crate) fn set(&self, mut fields: HeaderMap) {
        strip_hop_headers(&mut fields);
        for name in [AUTHORIZATION, CONTENT_LENGTH, HOST, TRAILER] {
            fields.remove(name);
        }
        if let Some(place) = self.0.as_ref().filter(|_| !fields.is_empty()) {
            _ = place.set(fields);
        }
    }

    pub(crate) fn attach_to(self, response: &mut Response) {
        if self.0.is_some() {
            response.extensions_mut().insert(self);
        }
    }

    /// Hides the length of a body that was read whole, if trailers must follow it.
    pub(crate) fn make_room(&self, body: Body) -> Body {
        if self.get().is_some() { Body::streaming(body, None) } else { body }
    }
}
