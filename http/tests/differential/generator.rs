//! Makes messages from a seed: well-formed ones whose meaning is known, and damaged ones.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::message::Message;

/// Header lines that are wrong, or that put the end of the message in doubt.
const DOUBTFUL_HEADERS: &[&str] = &[
    "Content-Length: 0",
    "Content-Length: 3",
    "Content-Length: 3, 3",
    "Content-Length: 3, 4",
    "Content-Length: +3",
    "Content-Length: -3",
    "Content-Length: 0x3",
    "Content-Length:",
    "Content-Length : 3",
    "Content-Length:\r\n 3",
    "Content-Length: 18446744073709551615",
    "Content-Length: 18446744073709551619",
    "Transfer-Encoding: chunked",
    "Transfer-Encoding: chunked, chunked",
    "Transfer-Encoding: chunked,",
    "Transfer-Encoding: , chunked",
    "Transfer-Encoding: gzip, chunked",
    "Transfer-Encoding: chunked, gzip",
    "Transfer-Encoding: identity",
    "Transfer-Encoding: \"chunked\"",
    "Transfer-Encoding:",
    "Transfer-Encoding : chunked",
    "Transfer-Encoding:\r\n\tchunked",
    " Transfer-Encoding: chunked",
    "X-Folded: a \r\n \t b\r\n c",
    "X-Folded: a\r\n ",
    "Connection: close",
    "Connection: keep-alive",
    "Connection: keep-alive, Close",
    "Host: another",
    "No colon",
    ": no name",
];

/// Bytes that mean something to a parser.
const DELIMITERS: &[u8] = b"\r\n\r\n \t\x0b\x0c\0\x7f\xff:;,+-0019afx\"";

pub(crate) struct Generator(ChaCha8Rng);

/// A well-formed message.
pub(crate) struct Sample {
    pub(crate) bytes: Vec<u8>,
    pub(crate) meaning: Message,
    /// Whether the connection can carry another message after this one.
    pub(crate) keeps_alive: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Unstated,
    Length,
    Chunked,
}

impl Generator {
    pub(crate) fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    pub(crate) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.0).unwrap().clone()
    }

    pub(crate) fn one_in(&mut self, count: u32) -> bool {
        self.0.random_ratio(1, count)
    }

    pub(crate) fn method(&mut self) -> Method {
        self.pick(&["GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "REPORT"]).parse().unwrap()
    }

    pub(crate) fn path(&mut self) -> &'static str {
        self.pick(&["/", "/a/../b", "//a", "/map?bbox=1,2,3,4&name=%C3%A5", "/a;b=c?"])
    }

    pub(crate) fn status(&mut self) -> StatusCode {
        self.pick(&[200, 200, 200, 204, 206, 304, 404, 500, 599]).try_into().unwrap()
    }

    /// Headers that have no bearing on framing, though some look as if they had.
    pub(crate) fn headers(&mut self) -> HeaderMap {
        let names = ["accept", "set-cookie", "soapaction", "content_length", "x-transfer-encoding"];
        let values: [&[u8]; 7] = [b"", b"3", b"chunked", b"a, b", b"a\t b", b"\"a:b\"", b"caf\xe9"];
        let mut headers = HeaderMap::new();
        for _ in 0..self.0.random_range(0..5) {
            let value = HeaderValue::from_bytes(self.pick(&values)).unwrap();
            headers.append(self.pick(&names), value);
        }
        headers
    }

    /// A body that may look like HTTP itself. A few are larger than any one read.
    pub(crate) fn body(&mut self) -> Bytes {
        if self.one_in(30) {
            let size = self.pick(&[16 << 10, (16 << 10) + 1, 64 << 10, 150_000]);
            return b"0123456\r\n".repeat(size / 9 + 1)[..size].to_vec().into();
        }
        let parts = ["abc", "\r\n", "0\r\n\r\n", "\0", "GET /inner HTTP/1.1\r\nHost: a\r\n\r\n"];
        let count = self.0.random_range(0..4);
        (0..count).map(|_| self.pick(&parts)).collect::<String>().into()
    }

    pub(crate) fn request(&mut self) -> Sample {
        let method = self.method();
        let target = if self.one_in(6) { "http://a:81/b?c" } else { self.path() };
        let is_http_1_1 = !self.one_in(6);
        let mut headers = self.headers();
        if is_http_1_1 || self.one_in(2) {
            headers.insert("host", HeaderValue::from_static("a"));
        }
        if self.one_in(8) {
            headers.insert("expect", HeaderValue::from_static("100-continue"));
        }
        let keeps_alive = self.persistence(&mut headers, is_http_1_1);
        let framing = self.framing(is_http_1_1);
        let body = if framing == Framing::Unstated { Bytes::new() } else { self.body() };

        let leading = if self.one_in(8) { "\r\n" } else { "" };
        let line = format!("{leading}{method} {target} HTTP/1.{}", u8::from(is_http_1_1));
        let mut bytes = self.head(&line, &headers, framing, body.len());
        bytes.extend(self.encode(&body, framing));
        let meaning = Message::request(&method, &target.parse().unwrap(), &headers, body);
        Sample { bytes, meaning, keeps_alive }
    }

    /// A reply to `method`, perhaps after interim ones.
    pub(crate) fn reply(&mut self, method: &Method) -> Sample {
        let mut bytes = Vec::new();
        while self.one_in(5) {
            let line = self.pick(&["HTTP/1.1 100 Continue", "HTTP/1.1 103 Hints", "HTTP/1.1 199 "]);
            let headers = self.headers();
            bytes.extend(self.head(line, &headers, Framing::Unstated, 0));
        }
        let status = self.status();
        let is_http_1_1 = !self.one_in(6);
        let mut headers = self.headers();
        let mut keeps_alive = self.persistence(&mut headers, is_http_1_1);
        let framing = self.framing(is_http_1_1);
        let mut body = self.body();

        let reason = self.pick(&["OK", "", "Not quite  so"]);
        let line = format!("HTTP/1.{} {} {reason}", u8::from(is_http_1_1), status.as_str());
        bytes.extend(self.head(&line, &headers, framing, body.len()));
        if has_body(method, status) {
            bytes.extend(self.encode(&body, framing));
            keeps_alive &= framing != Framing::Unstated;
        } else {
            body.clear();
        }
        Sample { bytes, meaning: Message::reply(status, &headers, body), keeps_alive }
    }

    /// Makes one or two changes, most of them where a parser has a decision to make.
    pub(crate) fn damage(&mut self, bytes: &mut Vec<u8>) {
        for _ in 0..self.0.random_range(1..=2) {
            let line_ends: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at] == b'\n').collect();
            let Some(&line_end) = line_ends.choose(&mut self.0) else { return };
            let at = if self.one_in(2) {
                line_end.saturating_sub(self.0.random_range(0..3))
            } else {
                self.0.random_range(0..bytes.len())
            };
            match self.0.random_range(0..12) {
                0..4 => {
                    let line = format!("{}\r\n", self.pick(DOUBTFUL_HEADERS));
                    let after = self.pick(&[line_ends[0], line_end]) + 1;
                    bytes.splice(after..after, line.bytes());
                }
                4..7 => bytes.insert(at, self.pick(DELIMITERS)),
                7..9 => bytes[at] = self.pick(DELIMITERS),
                9..11 => _ = bytes.remove(at),
                _ => bytes.truncate(at),
            }
        }
    }

    /// Cuts bytes into pieces, none of them empty.
    pub(crate) fn cut(&mut self, bytes: &[u8]) -> Vec<Bytes> {
        let count = self.pick(&[0, 1, 3, 20]);
        let mut cuts: Vec<_> = (0..count).map(|_| self.0.random_range(0..=bytes.len())).collect();
        cuts.extend([0, bytes.len()]);
        cuts.sort_unstable();
        cuts.dedup();
        cuts.windows(2).map(|ends| Bytes::copy_from_slice(&bytes[ends[0]..ends[1]])).collect()
    }

    /// Perhaps adds a `Connection` header, and says whether the connection stays open.
    fn persistence(&mut self, headers: &mut HeaderMap, is_http_1_1: bool) -> bool {
        let (value, keeps_alive) = match self.0.random_range(0..10) {
            0 => ("x-hop, Close", false),
            1..5 => ("Keep-Alive", true),
            _ => return is_http_1_1,
        };
        headers.insert("connection", HeaderValue::from_static(value));
        keeps_alive
    }

    fn framing(&mut self, is_http_1_1: bool) -> Framing {
        let coded = if is_http_1_1 { Framing::Chunked } else { Framing::Length };
        self.pick(&[Framing::Unstated, Framing::Length, coded, coded])
    }

    /// Writes a head in any of the ways that mean the same.
    fn head(&mut self, line: &str, headers: &HeaderMap, framing: Framing, size: usize) -> Vec<u8> {
        let mut headers = headers.clone();
        match framing {
            Framing::Unstated => {}
            Framing::Length => {
                for _ in 0..self.pick(&[1, 1, 1, 2]) {
                    let length = format!("{}{size}", self.pick(&["", "", "00"]));
                    headers.append("content-length", length.parse().unwrap());
                }
            }
            Framing::Chunked => {
                let coding = self.pick(&["chunked", "Chunked"]);
                headers.append("transfer-encoding", HeaderValue::from_static(coding));
            }
        }
        let mut names: Vec<&HeaderName> = headers.keys().collect();
        names.shuffle(&mut self.0);

        // A recipient may take a bare LF as the end of a line here (RFC 9112, section 2.2).
        let end = if self.one_in(10) { "\n" } else { "\r\n" };
        let mut bytes = format!("{line}{end}").into_bytes();
        for name in names {
            for value in headers.get_all(name) {
                let name = self.pick(&[name.to_string(), name.as_str().to_uppercase()]);
                bytes.extend(format!("{name}:{}", self.pick(&[" ", " ", "", "\t "])).bytes());
                bytes.extend(value.as_bytes());
                bytes.extend(format!("{}{end}", self.pick(&["", "", " \t"])).bytes());
            }
        }
        bytes.extend(end.bytes());
        bytes
    }

    fn encode(&mut self, body: &[u8], framing: Framing) -> Vec<u8> {
        if framing != Framing::Chunked {
            return body.to_vec();
        }
        let mut bytes = Vec::new();
        for chunk in self.cut(body) {
            bytes.extend(self.size_line(chunk.len()).bytes());
            bytes.extend(chunk);
            bytes.extend(b"\r\n");
        }
        bytes.extend(self.size_line(0).bytes());
        while self.one_in(3) {
            bytes
                .extend(self.pick(&["Digest: a=b\r\n", "Content-Length: 3\r\n", "T:\r\n"]).bytes());
        }
        bytes.extend(b"\r\n");
        bytes
    }

    fn size_line(&mut self, size: usize) -> String {
        let digits = self.pick(&[format!("{size:x}"), format!("{size:X}"), format!("{size:020x}")]);
        let extension = self.pick(&["", "", "", ";a", ";a=b;c", " \t; a=\"b;\\\"c\""]);
        format!("{digits}{extension}\r\n")
    }
}

pub(crate) fn has_body(method: &Method, status: StatusCode) -> bool {
    method != Method::HEAD && !matches!(status.as_u16(), 204 | 304)
}
