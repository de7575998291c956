//! Finds what changes by itself when the same call is made again, and what would stop all reuse.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::CACHE_CONTROL;

use super::field::Field;
use super::operations::Operation;
use super::prober::{Answer, Prober};
use super::scale::{DAY, time_readers};
use super::study::{Observation, Observed};
use crate::origin::Origin;

const REPEATED_CALLS: usize = 4;
/// Long enough for a time in whole seconds to move on.
const TICK: Duration = Duration::from_millis(1100);
/// A router leaves out by itself the headers whose names end like this.
const PER_MESSAGE: [&str; 9] = [
    "age",
    "content-length",
    "content-type",
    "date",
    "etag",
    "expires",
    "id",
    "last-modified",
    "timing",
];
/// A client may use such a value to ask for more, so it must get the origin's own.
const HANDLES: [&str; 6] = ["cursor", "handle", "key", "session", "ticket", "token"];

#[derive(Clone, Default)]
pub(super) struct Changes {
    /// Each value of the envelope that changes, and the key that declares it.
    pub(super) values: Vec<(Field, &'static str)>,
    pub(super) headers: Headers,
    /// The same records came in another order.
    pub(super) is_shuffled: bool,
}

/// What the headers of an origin's replies call for.
#[derive(Clone, Default)]
pub(super) struct Headers {
    pub(super) changing: BTreeSet<String>,
    pub(super) cookies: BTreeSet<String>,
    /// They say `private`, `no-cache` or `max-age=0`, as many frameworks' do by default.
    pub(super) are_private: bool,
    pub(super) forbid_storing: bool,
}

pub(super) async fn find(
    prober: &Prober<'_>,
    observed: &Observed,
    base: &Observation,
) -> anyhow::Result<Changes> {
    let first = prober.repeat(&base.request).await?;
    let wholes = || observed.envelope.iter().filter(|it| !it.is_item());
    if wholes().any(|field| field.read(&first.divided.envelope).is_some_and(is_about_now)) {
        tokio::time::sleep(TICK).await;
    }
    let second = prober.repeat(&base.request).await?;
    let differs =
        |field: &Field, a: &_, b: &_| field.read(a).zip(field.read(b)).is_some_and(|(a, b)| a != b);
    let mut changing: BTreeSet<_> = wholes()
        .filter(|it| {
            [&first, &second]
                .iter()
                .any(|again| differs(it, &base.reply.envelope, &again.divided.envelope))
        })
        .collect();

    // A running time may well be the same three times. One value for all the capture is no such thing.
    for call in observed.calls.iter().step_by(observed.calls.len().div_ceil(REPEATED_CALLS)) {
        let again = prober.repeat(&call.request).await?.divided;
        let varies = |field: &&Field| {
            observed
                .calls
                .iter()
                .any(|other| differs(field, &call.reply.envelope, &other.reply.envelope))
        };
        let has_changed = |field: &&Field| {
            again.records == call.reply.records
                && differs(field, &call.reply.envelope, &again.envelope)
        };
        changing.extend(wholes().filter(varies).filter(has_changed));
    }

    let declare = |field: &Field| {
        let text = field.read(&second.divided.envelope)?;
        let key = match text.rsplit(':').next()?.split('-').map(str::len).collect::<Vec<_>>()[..] {
            _ if field.words().iter().any(|word| HANDLES.contains(&&word[..])) => return None,
            _ if is_about_now(text) => "now",
            [8, 4, 4, 4, 12] => "uuid",
            _ => "volatile",
        };
        Some((field.clone(), if field.key().starts_with("csv:") { "volatile" } else { key }))
    };
    let sorted = |answer: &Answer| answer.divided.records.iter().cloned().collect::<BTreeSet<_>>();
    Ok(Changes {
        values: changing.into_iter().filter_map(declare).collect(),
        headers: Headers::of(&first.headers, &second.headers),
        is_shuffled: first.divided.records != second.divided.records
            && sorted(&first) == sorted(&second),
    })
}

/// What the headers of one more call of `operation` call for.
pub(super) async fn in_headers(origin: &Origin, operation: &Operation) -> Headers {
    let Some(example) = operation.examples.first() else { return Headers::default() };
    let reply = origin.send(&example.request.with_new_message_id()).await;
    reply.map(|it| Headers::of(&it.headers, &it.headers)).unwrap_or_default()
}

/// Whether it is a time within a day of now, which allows for any zone.
fn is_about_now(text: &str) -> bool {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
    time_readers(&[text])
        .any(|(_, times)| times.read_rank(text).is_some_and(|time| time.abs_diff(now) < DAY as u64))
}

impl Headers {
    fn of(first: &HeaderMap, second: &HeaderMap) -> Self {
        let names = || first.keys().map(|name| name.as_str().to_owned());
        let is_cookie = |name: &String| name.starts_with("set-cookie");
        let changes = |name: &String| {
            first.get(name) != second.get(name) && !PER_MESSAGE.iter().any(|it| name.ends_with(it))
        };
        let values = first.get_all(CACHE_CONTROL).iter().filter_map(|it| it.to_str().ok());
        let directives: Vec<_> =
            values.flat_map(|it| it.split(',')).map(|it| it.trim().to_ascii_lowercase()).collect();
        let forbids = |it: &String| {
            it.starts_with("private")
                || it.starts_with("no-cache")
                || matches!(&it[..], "max-age=0" | "s-maxage=0")
        };
        Self {
            changing: names().filter(changes).filter(|it| !is_cookie(it)).collect(),
            cookies: names().filter(is_cookie).collect(),
            are_private: directives.iter().any(forbids),
            forbid_storing: directives.iter().any(|it| it == "no-store"),
        }
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.changing.extend(other.changing.iter().cloned());
        self.cookies.extend(other.cookies.iter().cloned());
        self.are_private |= other.are_private;
        self.forbid_storing |= other.forbid_storing;
    }
}
