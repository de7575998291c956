//! JSONP: a JSON document as the argument of a function that the request names.

use std::ops::Range;

use crate::Query;
use crate::reply::Unkept;

const LONGEST_NAME: usize = 128;

/// What stands around the document.
#[derive(Debug)]
pub(super) struct Padding {
    /// Some servers start with an empty comment.
    lead: String,
    name: String,
    /// The request's echoes that had this name. There are none if it is the server's default.
    echoes: Vec<usize>,
    tail: String,
}

impl Padding {
    /// The padding of `text`, and where its document lies, if it is a call.
    pub(super) fn find(query: &Query, text: &str) -> Result<Option<(Self, Range<usize>)>, Unkept> {
        let Some((lead, name, document)) = split(text) else { return Ok(None) };
        let callbacks = query.operation.envelope.callbacks.clone();
        let given = |echo: usize| Some(query.echoes[echo].as_ref()?.text.as_str());
        let echoes: Vec<_> = callbacks.clone().filter(|&it| given(it) == Some(name)).collect();
        if echoes.is_empty() && callbacks.filter_map(given).next().is_some() {
            return Err(Unkept::Mismatch("it calls another function than `callback` names".into()));
        }
        if !echoes.is_empty() && is_in_a_link(name, &text[document.clone()]) {
            return Err(Unkept::Unshareable("it repeats its callback's name in a link".into()));
        }
        let tail = text[document.end..].to_owned();
        Ok(Some((Self { lead: lead.to_owned(), name: name.to_owned(), echoes, tail }, document)))
    }

    /// `None` if only the origin can tell what to call. A name that is not plain could be a script.
    pub(super) fn pack(&self, query: &Query, document: &str) -> Option<String> {
        let mut names =
            self.echoes.iter().map(|&it| Some(query.echoes[it].as_ref()?.text.as_str()));
        let name = names.next().unwrap_or(Some(&self.name))?;
        let is_sound = is_plain_name(name) && names.all(|other| other == Some(name));
        is_sound.then(|| [&self.lead, name, "(", document, &self.tail].concat())
    }

    pub(super) fn memory(&self) -> usize {
        self.lead.len() + self.name.len() + self.tail.len() + size_of_val(&self.echoes[..])
    }
}

/// What stands before the function's name, that name, and the place of its argument.
fn split(text: &str) -> Option<(&str, &str, Range<usize>)> {
    let call = text.trim_start().trim_start_matches("/**/").trim_start();
    let lead = &text[..text.len() - call.len()];
    let (name, rest) = call.split_once('(').filter(|(name, _)| is_plain_name(name))?;
    let document = rest.trim_end().trim_end_matches(';').strip_suffix(')')?;
    let start = text.len() - rest.len();
    Some((lead, name, start..start + document.len()))
}

fn is_plain_name(name: &str) -> bool {
    name.len() <= LONGEST_NAME
        && name.starts_with(|c: char| c.is_ascii_alphabetic() || "_$".contains(c))
        && name.chars().all(is_in_name)
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || "_$.".contains(c)
}

fn is_in_a_link(name: &str, document: &str) -> bool {
    document.match_indices(name).any(|(at, _)| {
        let is_value = ["=", ":", "%3A", "%3a"].iter().any(|mark| document[..at].ends_with(mark));
        is_value && !document[at + name.len()..].starts_with(is_in_name)
    })
}
