//! Content codings: those that hits are given in, and those that origins' replies come in.

use std::io::Read;

use crate::scripted::{Call, LIST, Scripted, TRUSTED, assert_has, list, tens};
use crate::world::{client, get, until};

const JSON: (&str, &str) = ("content-type", "application/json");

/// The content coding of the answer for a wide range, after checking its text.
async fn coding_for(it: &Scripted, headers: &[(&str, &str)]) -> Option<String> {
    let request = client().get(format!("http://{}/?from=0&to=9000", it.root.listen));
    let request =
        headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    let response = request.send().await.unwrap();
    let header = |name| response.headers().get(name).map(|it| it.to_str().unwrap().to_owned());
    let (coding, vary) = (header("content-encoding"), header("vary"));
    let mut text = response.bytes().await.unwrap().to_vec();
    if coding.is_some() {
        assert_eq!(vary.as_deref(), Some("Accept-Encoding"));
        let compressed = std::mem::take(&mut text);
        flate2::read::GzDecoder::new(&compressed[..]).read_to_end(&mut text).unwrap();
    }
    assert_eq!(String::from_utf8(text).unwrap(), list((0..=9000).step_by(10)));
    coding
}

#[tokio::test]
async fn a_hit_is_compressed_for_a_client_that_takes_gzip_and_has_no_credentials() {
    let it = Scripted::ranged((TRUSTED, LIST), |call| ([JSON], list(tens(&call)))).await;
    let gzip = ("accept-encoding", "br, gzip;q=0.5");
    assert_eq!(coding_for(&it, &[gzip]).await, None);
    for accepted in [gzip, gzip, ("accept-encoding", "*")] {
        assert_eq!(coding_for(&it, &[accepted]).await.as_deref(), Some("gzip"));
    }
    for refused in ["identity", "br", "gzip;q=0, *"] {
        assert_eq!(coding_for(&it, &[("accept-encoding", refused)]).await, None, "{refused}");
    }
    assert_eq!(it.calls().len(), 1);
    for _ in 0..2 {
        assert_eq!(coding_for(&it, &[gzip, ("cookie", "session=1")]).await, None);
    }
    assert_eq!(it.calls().len(), 1);
}

/// One meta-block that is stored as it is, and an empty last one (RFC 7932, section 9).
fn brotli(text: &[u8]) -> Vec<u8> {
    let header = ((text.len() as u32 - 1) << 4 | 1 << 20).to_le_bytes();
    [&header[..3], text, &[3]].concat()
}

/// Two frames of one raw block each, around a frame that is to be skipped (RFC 8878, section 3).
fn zstd(text: &[u8]) -> Vec<u8> {
    let frame = |part: &[u8]| {
        let block = ((part.len() as u32) << 3 | 1).to_le_bytes();
        [&[0x28, 0xb5, 0x2f, 0xfd, 0, 0x50], &block[..3], part].concat()
    };
    let (first, second) = text.split_at(text.len() / 2);
    [frame(first), vec![0x50, 0x2a, 0x4d, 0x18, 2, 0, 0, 0, 7, 7], frame(second)].concat()
}

#[tokio::test]
async fn replies_in_brotli_and_zstd_are_sliced_unless_they_are_cut_short() {
    for (coding, encode) in [("br", brotli as fn(&[u8]) -> Vec<u8>), ("zstd", zstd)] {
        let reply = move |call: Call| {
            let mut body = encode(list(tens(&call)).as_bytes());
            body.truncate(body.len() - call.number("cut") as usize);
            ([JSON, ("content-encoding", coding)], body)
        };
        let it = Scripted::ranged((TRUSTED, LIST), reply).await;
        get(it.root.listen, "/?from=0&to=100", &[]).await;
        let slice = get(it.root.listen, "/?from=20&to=30", &[]).await;
        assert_eq!(slice.body, list([20, 30].into_iter()), "{coding}");
        let damaged = get(it.root.listen, "/?from=0&to=100&cut=1", &[]).await;
        assert_has(damaged.cache_status(), "unreadable-reply");
    }
}

#[tokio::test]
async fn where_addresses_are_rewritten_only_codings_that_stream_are_asked_for() {
    let echo = |call: Call| call.headers["accept-encoding"].to_str().unwrap().to_owned();
    let browser = [("accept-encoding", "gzip, br, zstd")];
    for (keys, asked) in [("", browser[0].1), ("rewrite_addresses = true", "gzip")] {
        let it = Scripted::new(keys, echo).await;
        assert_eq!(get(it.root.listen, "/", &browser).await.body, asked);
    }
}

#[tokio::test]
async fn a_fill_asks_for_gzip() {
    let (sender, asked) = tokio::sync::watch::channel(None);
    let reply = move |call: Call| {
        if call.headers.get("user-agent").is_some_and(|it| it.as_bytes().starts_with(b"cellway")) {
            sender.send_replace(Some(call.headers.get("accept-encoding").cloned()));
        }
        list(tens(&call))
    };
    let it = Scripted::ranged(("prove = false\ntarget_latency = '0ms'", LIST), reply).await;
    until("a fill", async || {
        it.range(0, 100).await;
        asked.borrow().is_some()
    })
    .await;
    assert_eq!(asked.borrow().clone().unwrap().unwrap(), "gzip");
}
