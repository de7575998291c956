//! Clients that read byte ranges of a file too large to store. `cache/tests/rfc` has the rules.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::response::IntoResponse;
use futures_util::future::join_all;
use http::StatusCode;

use crate::scripted::*;
use crate::world::*;

const LENGTH: u64 = 10 << 30;

#[derive(Default)]
struct File {
    version: AtomicU64,
    bytes_sent: AtomicU64,
}

impl File {
    async fn served() -> (Arc<Self>, Scripted) {
        let file = Arc::new(Self::default());
        let served = file.clone();
        (file, Scripted::new("", move |call| served.answer(&call.headers)).await)
    }

    fn text(&self, range: RangeInclusive<u64>) -> String {
        let version = self.version.load(Relaxed);
        range.map(|at| char::from(b'a' + ((at + version) % 23) as u8)).collect()
    }

    fn answer(&self, asked: &http::HeaderMap) -> axum::response::Response {
        let tag = format!("\"{}\"", self.version.load(Relaxed));
        if asked.get("if-match").is_some_and(|wanted| *wanted != tag) {
            return StatusCode::PRECONDITION_FAILED.into_response();
        }
        let Some(range) = asked.get("range") else { return StatusCode::NO_CONTENT.into_response() };
        let (first, last) = range.to_str().unwrap()["bytes=".len()..].split_once('-').unwrap();
        let (first, last) = (first.parse().unwrap(), last.parse().unwrap());
        self.bytes_sent.fetch_add(last + 1 - first, Relaxed);
        let headers = [
            ("etag", tag),
            ("cache-control", "max-age=600".to_owned()),
            ("content-range", format!("bytes {first}-{last}/{LENGTH}")),
        ];
        (StatusCode::PARTIAL_CONTENT, headers, self.text(first..=last)).into_response()
    }

    /// Checks the answer, and returns `Cache-Status`.
    async fn read(&self, router: SocketAddr, range: RangeInclusive<u64>) -> String {
        let named = format!("{}-{}", range.start(), range.end());
        let answer = get(router, "/maps", &[("range", &format!("bytes={named}"))]).await;
        assert_eq!(answer.status, 206);
        assert_eq!(answer.headers["content-range"], format!("bytes {named}/{LENGTH}"));
        assert!(answer.body == self.text(range), "wrong bytes for {named}");
        answer.cache_status()
    }
}

#[tokio::test]
async fn a_tree_fetches_each_byte_once_until_the_file_changes() {
    let (file, it) = File::served().await;
    let entry = below(it.root.mesh, config("entry")).await;
    let read = async |range| file.read(entry.listen, range).await;
    assert_has(read(0..=99_999).await, "entry; fwd=uri-miss; fwd-status=206; stored");
    read(200_000..=299_999).await;
    assert_has(read(50_000..=249_999).await, "root; fwd=partial; fwd-status=206; stored");
    assert_has(read(1..=299_998).await, "entry; hit");
    assert_has(file.read(it.root.listen, 0..=299_999).await, "root; hit");
    read(LENGTH - 100..=LENGTH - 1).await;
    let footer = get(entry.listen, "/maps", &[("range", "bytes=-8")]).await;
    assert_eq!(footer.body, file.text(LENGTH - 8..=LENGTH - 1));
    assert_eq!(file.bytes_sent.swap(0, Relaxed), 300_100);

    file.version.store(1, Relaxed);
    read(299_000..=300_999).await;
    assert_eq!(file.bytes_sent.load(Relaxed), 2000);
    read(0..=9).await;

    file.version.store(2, Relaxed);
    post(entry.listen, String::new(), &[]).await;
    assert_has(read(0..=9).await, "root; fwd=uri-miss");
}

#[tokio::test]
async fn clients_that_open_a_file_together_share_the_fetch_of_each_range() {
    let (file, it) = File::served().await;
    let starts = (0..20).map(|client| client % 2 * 1000);
    join_all(starts.map(|start| file.read(it.root.listen, start..=start + 99))).await;
    assert_eq!(file.bytes_sent.load(Relaxed), 200);
}
