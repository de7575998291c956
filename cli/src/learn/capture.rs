//! Reads the calls in a HAR file (HTTP Archive 1.2), as browsers, mitmproxy and routers write it.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use cellway_mapping::{BaseUrl, Reply, Request};
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Uri};
use serde::Deserialize;

const LARGEST_FILE: u64 = 256 << 20;
/// These would change what a call brings when it is sent again, or describe how it first went.
const UNREPEATED: [&str; 11] = [
    "accept-encoding",
    "connection",
    "content-encoding",
    "content-length",
    "host",
    "if-modified-since",
    "if-none-match",
    "keep-alive",
    "proxy-authorization",
    "proxy-connection",
    "te",
];

pub(super) struct Call {
    pub(super) request: Request,
    /// The text of its reply, if that was a success and has data.
    pub(super) reply: Option<String>,
}

/// The calls to one server.
pub(super) struct Capture {
    pub(super) server: BaseUrl,
    pub(super) calls: Vec<Call>,
    /// The other servers that gave data.
    pub(super) others: Vec<String>,
}

#[derive(Deserialize)]
struct Har {
    log: Log,
}

#[derive(Deserialize)]
struct Log {
    entries: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    request: Message,
    response: Option<Message>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Message {
    method: String,
    url: String,
    status: i32,
    headers: Vec<Pair>,
    #[serde(alias = "postData")]
    content: Option<Content>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Content {
    mime_type: Option<String>,
    text: Option<String>,
    encoding: Option<String>,
    params: Option<Vec<Pair>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Pair {
    name: String,
    value: Option<String>,
}

impl Capture {
    /// Takes the calls to `wanted`, or else to the server that gave data most often.
    pub(super) fn read(path: &Path, wanted: Option<BaseUrl>) -> anyhow::Result<Self> {
        let mut by_server = BTreeMap::<String, (BaseUrl, Vec<Call>)>::new();
        for (server, call) in entries(path)?.into_iter().filter_map(Entry::into_call) {
            by_server.entry(server.to_string()).or_insert((server, Vec::new())).1.push(call);
        }
        let with_data = |calls: &[Call]| calls.iter().filter(|call| call.reply.is_some()).count();
        by_server.retain(|_, (_, calls)| with_data(calls) > 0);
        let busiest = by_server.iter().max_by_key(|(_, (_, calls))| with_data(calls));
        let busiest = busiest.map(|(name, _)| name.clone()).with_context(|| {
            format!(
                "{} has no successful call with XML, JSON or CSV in its reply; \
                 use the service while you record, and save the capture with its content",
                path.display()
            )
        })?;
        let chosen = wanted.map_or(busiest, |it| it.to_string());
        let found = by_server.remove(&chosen);
        let others: Vec<_> = by_server.into_keys().collect();
        let (server, calls) = found.with_context(|| {
            format!("the capture has no data from {chosen}; choose one of {}", others.join(", "))
        })?;
        Ok(Self { server, calls, others })
    }
}

fn entries(path: &Path) -> anyhow::Result<Vec<Entry>> {
    let name = path.display();
    let file =
        std::fs::File::open(path).with_context(|| format!("cannot read {name}; check the path"))?;
    let too_large = || {
        format!(
            "{name} is over {} MiB; record fewer calls, since 40 are enough",
            LARGEST_FILE >> 20
        )
    };
    ensure!(file.metadata()?.len() <= LARGEST_FILE, too_large());
    let mut bytes = Vec::new();
    file.take(LARGEST_FILE + 1)
        .read_to_end(&mut bytes)
        .with_context(|| format!("cannot read {name}; check the path"))?;
    ensure!(bytes.len() as u64 <= LARGEST_FILE, too_large());
    let har: Har = serde_json::from_str(&encoding_rs::UTF_8.decode(&bytes).0).map_err(|why| {
        anyhow!(
            "{name} is not a HAR file: {why}; save one from a browser's network panel, \
             with `mitmdump --set hardump=FILE`, or with `cellway router --record FILE`"
        )
    })?;
    Ok(har.log.entries)
}

impl Entry {
    fn into_call(self) -> Option<(BaseUrl, Call)> {
        // Browsers leave some characters in a URL as they are.
        let url = url::Url::parse(&self.request.url).ok()?;
        let server = format!(
            "{}://{}",
            url.scheme(),
            &url[url::Position::BeforeHost..url::Position::AfterPort]
        );
        let target = url[url::Position::BeforePath..url::Position::AfterQuery].parse().ok()?;
        let server = BaseUrl::of(&server.parse::<Uri>().ok()?)?;
        let method = self.request.method.parse().ok()?;
        let (headers, body) = self.request.into_parts();
        let reply = self.response.filter(|it| it.status == 200).and_then(Message::into_data);
        Some((server, Call { request: Request { method, target, headers, body }, reply }))
    }
}

impl Message {
    fn into_parts(self) -> (HeaderMap, Bytes) {
        let field = |Pair { name, value }: Pair| {
            Some((name.parse::<HeaderName>().ok()?, value?.parse::<HeaderValue>().ok()?))
        };
        let fields = self.headers.into_iter().filter_map(field);
        let mut headers: HeaderMap =
            fields.filter(|(name, _)| !UNREPEATED.contains(&name.as_str())).collect();
        let Content { mime_type, text, encoding, params } = self.content.unwrap_or_default();
        if let Some(media) = mime_type.filter(|it| !it.is_empty()).and_then(|it| it.parse().ok()) {
            headers.entry(CONTENT_TYPE).or_insert(media);
        }
        let body = match text.filter(|text| !text.is_empty()) {
            Some(text) if encoding.as_deref() == Some("base64") => {
                STANDARD.decode(text.split_whitespace().collect::<String>()).unwrap_or_default()
            }
            Some(text) => encoded(&text, &mut headers),
            None => {
                let pairs =
                    params.into_iter().flatten().map(|it| (it.name, it.value.unwrap_or_default()));
                url::form_urlencoded::Serializer::new(String::new())
                    .extend_pairs(pairs)
                    .finish()
                    .into_bytes()
            }
        };
        (headers, body.into())
    }

    fn into_data(self) -> Option<String> {
        let (mut headers, body) = self.into_parts();
        // The format has bodies decompressed, but not every tool keeps to that.
        if body.starts_with(&[0x1F, 0x8B]) {
            headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        let media = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()).unwrap_or_default();
        let others = ["html", "script", "css", "image/", "font", "audio/", "video/", "manifest"];
        if others.iter().any(|kind| media.split(';').next().is_some_and(|it| it.contains(kind))) {
            return None;
        }
        let has_lines = media.contains("ndjson") || media.contains("jsonl");
        let text = Reply { status: StatusCode::OK, headers, body }.document()?;
        Some(text).filter(|text| (has_lines || !text.trim().is_empty()) && !text.contains('\0'))
    }
}

/// A HAR file has text decoded, so this gives it the charset that its headers name again.
fn encoded(text: &str, headers: &mut HeaderMap) -> Vec<u8> {
    let media = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()).unwrap_or_default();
    let label = media
        .split(';')
        .filter_map(|it| it.trim().split_once('='))
        .find(|(name, _)| name.eq_ignore_ascii_case("charset"));
    let encoding = label.and_then(|(_, label)| {
        encoding_rs::Encoding::for_label(label.trim_matches('"').as_bytes())
    });
    match encoding.unwrap_or(encoding_rs::UTF_8) {
        wide if wide.output_encoding() != wide => ['\u{FEFF}' as u16]
            .into_iter()
            .chain(text.trim_start_matches('\u{FEFF}').encode_utf16())
            .flat_map(u16::to_le_bytes)
            .collect(),
        encoding => encoding.encode(text).0.into_owned(),
    }
}
