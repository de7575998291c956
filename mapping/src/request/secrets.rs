//! Looks for credentials in every part of a request.

use cellway_xslt::roxmltree::Node;

use super::view::{Edits, Place, Slice, View};
use crate::{Service, json};

/// A search of one request.
struct Search<'s, 'a> {
    service: &'s Service,
    /// The values that state the region, or are no part of the variant. Routers write their own
    /// there, so only the name can make one a credential.
    blanks: &'s Edits<'a>,
}

pub(super) fn has_credentials<'a>(service: &Service, view: &View<'a>, blanks: &Edits<'a>) -> bool {
    let search = Search { service, blanks };
    let mut nodes = view.document.into_iter().flat_map(|document| document.descendants());
    let is_in_header = |node| view.soap.is_some_and(|soap| soap.is_outside_body(node));
    view.request.headers.iter().any(|(name, value)| service.is_secret_header(name, value))
        || search.in_url(view)
        || nodes.any(|node| node.is_element() && search.in_element(node, is_in_header(node)))
        || view.json.is_some_and(|json| search.in_json(json))
}

impl<'a> Search<'_, 'a> {
    fn is_secret(&self, place: Place<'a>, value: &str) -> bool {
        self.service.is_secret_value(value) && self.blanks.get(place).is_none()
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
