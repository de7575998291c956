//! Writes a request again with some values changed, each escaped for where it stands.

use http::HeaderValue;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::view::{Edits, Place, Slice, View};
use crate::multipart::RootPart;
use crate::{Request, charset, json, xml};

const ESCAPED_IN_URLS: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b',').remove(b':');

pub(super) fn apply<'a>(view: &View<'a>, edits: &Edits<'a>) -> Result<Request, String> {
    let mut headers = view.request.headers.clone();
    headers.remove(CONTENT_ENCODING);
    headers.remove(CONTENT_LENGTH);
    let mut splices = Vec::new();
    for (place, value) in &edits.changed {
        match *place {
            Place::Element(element) => splices.push(xml::set_text(element, value)),
            Place::Attribute(owner, position) => {
                splices.extend(
                    owner
                        .attributes()
                        .nth(position)
                        .map(|old| xml::set_attribute(owner, old, value)),
                );
            }
            Place::Json(Slice(old)) => splices.extend(
                view.json.map(|whole| (json::span_of(old, whole), json::write_like(old, value))),
            ),
            Place::Header(name) => {
                let value = HeaderValue::from_bytes(value.as_bytes());
                headers.insert(
                    name,
                    value
                        .map_err(|_| format!("the new value does not fit in the header {name}"))?,
                );
            }
            Place::Param(_) | Place::Segment(_) | Place::Body => {}
        }
    }
    let document = view
        .body
        .document
        .as_ref()
        .map(|document| (document.param, xml::apply(&document.text, splices)));
    let inside = document.as_ref().and_then(|(param, text)| Some(((*param)?, text.as_str())));
    let body = match &document {
        Some((None, text)) if let Some(RootPart { span, .. }) = &view.body.root => {
            let whole = &view.body.bytes;
            [&whole[..span.start], text.as_bytes(), &whole[span.end..]].concat().into()
        }
        Some((None, text)) => {
            charset::declare_utf8(&mut headers);
            text.clone().into()
        }
        _ if view.body.is_form => params(view, edits, inside, true).into(),
        _ => edits.get(Place::Body).map_or(view.body.bytes.clone(), |it| it.to_owned().into()),
    };

    let mut segments = Vec::new();
    for (index, segment) in view.segments().enumerate() {
        segments.push(match edits.get(Place::Segment(index)) {
            Some("" | "." | "..") => return Err("the new value does not fit in a path".to_owned()),
            Some(value) => escape(value),
            None => segment.to_owned(),
        });
    }
    let mut target = segments.join("/").into_bytes();
    if view.request.target.query().is_some() || !view.body.is_form && !edits.added.is_empty() {
        target.push(b'?');
        target.extend(params(view, edits, inside, false));
    }
    let target =
        target[..].try_into().map_err(|error| format!("the new URL is not valid: {error}"))?;
    Ok(Request { method: view.request.method.clone(), target, headers, body })
}

/// `inside` is the parameter that holds a document, and its new text.
fn params<'a>(
    view: &View<'a>,
    edits: &Edits<'a>,
    inside: Option<(usize, &str)>,
    in_form: bool,
) -> Vec<u8> {
    let params = view.params.iter().enumerate().filter(|(_, param)| param.in_form == in_form);
    let written = params.map(|(index, param)| {
        match inside
            .filter(|inside| inside.0 == index)
            .map(|inside| inside.1)
            .or(edits.get(Place::Param(index)))
        {
            Some(value) => {
                let name = param.raw.split(|&byte| byte == b'=').next().unwrap_or_default();
                [name, b"=", escape(value).as_bytes()].concat()
            }
            None => param.raw.to_vec(),
        }
    });
    let added = edits
        .added
        .iter()
        .filter(|_| in_form == view.body.is_form)
        .map(|(name, count)| format!("{}={count}", escape(name)).into_bytes());
    written.chain(added).collect::<Vec<_>>().join(&b'&')
}

fn escape(value: &str) -> String {
    utf8_percent_encode(value, ESCAPED_IN_URLS).to_string()
}
