//! Looks for credentials in every part of a request.

use cellway_xslt::roxmltree::Node;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::view::{Body, Edits, Place, Slice, Text, View};
use crate::headers::names_caller;
use crate::soap::Soap;
use crate::{Reply, Request, Service, json};

/// A search of one request.
struct Search<'s, 'a> {
    service: &'s Service,
    /// The values that state the region, or are no part of the variant. Routers write their own
    /// there, so only the name can make one a credential.
    blanks: &'s Edits<'a>,
    /// Whether a value's look counts too, and not only its name.
    judges_values: bool,
}

impl Service {
    /// A call without the headers that may have credentials or name its caller. Gives `None` if its
    /// URL or a body may have any.
    ///
    /// A reply's records often have ids that look random, so only its fields' names count.
    pub fn without_credentials(
        &self,
        request: &Request,
        reply: &Reply,
    ) -> Option<(Request, Reply)> {
        let is_harmless = |(name, value): &(&HeaderName, &HeaderValue)| {
            !self.looks_like_secret_header(name, value)
                && !names_caller(name)
                && *name != "set-cookie2"
        };
        let harmless = |headers: &HeaderMap| -> HeaderMap {
            headers
                .iter()
                .filter(is_harmless)
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect()
        };
        let request = Request { headers: harmless(&request.headers), ..request.clone() };
        let reply = Reply { headers: harmless(&reply.headers), ..reply.clone() };
        let text = reply.document()?;
        let in_reply = Text::read(text.as_bytes(), Some("utf-8"), None).ok().flatten();
        let in_reply = Body { document: in_reply, ..Body::unread() };
        let in_request = Body::read(&request, self).ok()?;
        let is_read =
            in_request.document.is_some() || in_request.is_form || in_request.bytes.is_empty();
        let has_attachments = in_request.root.as_ref().is_some_and(|root| root.has_attachments);
        let is_clean = is_read
            && !has_attachments
            && !self.finds_credentials(&request, &in_request, true)?
            && !self.finds_credentials(&request, &in_reply, false)?;
        is_clean.then_some((request, reply))
    }

    fn finds_credentials(
        &self,
        request: &Request,
        body: &Body,
        judges_values: bool,
    ) -> Option<bool> {
        let document = body.parse().ok()?;
        let view = View::new(request, body, document.as_ref(), self);
        let message_id = view.soap.and_then(|soap| soap.addressing("MessageID"));
        let changed =
            message_id.map(|id| (Place::Element(id), String::new())).into_iter().collect();
        let search =
            Search { service: self, blanks: &Edits { changed, ..Edits::default() }, judges_values };
        Some(view.soap.is_some_and(Soap::is_secured) || search.in_message(&view))
    }
}

pub(super) fn has_credentials<'a>(service: &Service, view: &View<'a>, blanks: &Edits<'a>) -> bool {
    view.request.headers.iter().any(|(name, value)| service.is_secret_header(name, value))
        || Search { service, blanks, judges_values: true }.in_message(view)
}

impl<'a> Search<'_, 'a> {
    fn in_message(&self, view: &View<'a>) -> bool {
        let mut nodes = view.document.into_iter().flat_map(|document| document.descendants());
        let is_in_header = |node| view.soap.is_some_and(|soap| soap.is_outside_body(node));
        self.in_url(view)
            || nodes.any(|node| node.is_element() && self.in_element(node, is_in_header(node)))
            || view.json.is_some_and(|json| self.in_json(json))
    }

    fn is_secret(&self, place: Place<'a>, value: &str) -> bool {
        self.judges_values
            && self.service.is_secret_value(value)
            && self.blanks.get(place).is_none()
    }

    /// In a message's body, a bare `key` is more often a record's than a caller's.
    fn is_secret_field(&self, name: &str) -> bool {
        self.service.is_secret_name(name) && !name.eq_ignore_ascii_case("key")
    }

    fn in_url(&self, view: &View<'a>) -> bool {
        let in_param = view.params.iter().enumerate().any(|(index, param)| {
            let value = String::from_utf8_lossy(param.value.as_deref().unwrap_or_default());
            self.service.is_secret_name(&String::from_utf8_lossy(&param.name))
                || self.is_secret(Place::Param(index), &value)
        });
        let mut segments = view.segments().enumerate();
        in_param || segments.any(|(index, segment)| self.is_secret(Place::Segment(index), segment))
    }

    fn in_element(&self, element: Node<'a, 'a>, is_in_header: bool) -> bool {
        let name = element.tag_name().name();
        let in_attribute = element.attributes().enumerate().any(|(index, attribute)| {
            self.is_secret_field(attribute.name())
                || self.is_secret(Place::Attribute(element, index), attribute.value())
        });
        in_attribute
            || is_in_header && self.service.is_secret_name(name)
            || self.is_secret_field(name)
            || element.text().is_some_and(|text| self.is_secret(Place::Element(element), text))
    }

    fn in_json(&self, value: &'a str) -> bool {
        if value.starts_with('"') {
            return self.is_secret(Place::Json(Slice(value)), &json::text(value));
        }
        let members = json::members(value);
        members.iter().any(|(name, member)| self.is_secret_field(name) || self.in_json(member))
            || json::items(value).into_iter().any(|item| self.in_json(item))
    }
}
