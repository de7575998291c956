//! Equal reads that are in flight together, and clients that leave.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cellway_mapping::Definition;
use cellway_router::Router;
use http::StatusCode;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::scripted::{LIST, list};
use crate::world::{Answer, client, metric, root, serve, until};

/// The range ends in 2096, so it has not settled and its reply is not held.
const LIVE: &str = "/?from=0&to=4000000000";
/// Each reply has one record, at this time plus the number of its call.
const LATE: i64 = 3_000_000_000;

/// A root before an origin that answers nothing until its gate is opened.
struct Gated {
    root: Router,
    gate: watch::Sender<bool>,
    calls: Arc<AtomicUsize>,
}

impl Gated {
    async fn new(status: StatusCode, cache_control: &'static str) -> Self {
        Self::with("", status, cache_control).await
    }

    async fn with(keys: &str, status: StatusCode, cache_control: &'static str) -> Self {
        let gate = watch::Sender::new(false);
        let calls = Arc::new(AtomicUsize::new(0));
        let (opening, seen) = (gate.clone(), calls.clone());
        let handle = move || async move {
            let mut opening = opening.subscribe();
            let time = LATE + seen.fetch_add(1, Relaxed) as i64;
            _ = opening.wait_for(|&is_open| is_open).await;
            (status, [("cache-control", cache_control)], list(time..=time))
        };
        let origin = serve(axum::Router::new().fallback(handle)).await;
        let toml = format!(
            "name = 'it'\norigin = 'http://{origin}'\npath = '/'\n{keys}\n\
             dimension = [{{ name = 'x', type = 'time', format = 'unix', min = 1970-01-01, \
             max = 2100-01-01, settle = '1m' }}]\n\
             [[operation]]\nname = 'Find'\nwhen = 'param:from'\n\
             region.x = {{ low = 'param:from', high = 'param:to' }}\n{LIST}"
        );
        Self { root: root(Definition::new("it.toml", &toml)).await, gate, calls }
    }

    fn ask(&self) -> JoinHandle<Answer> {
        tokio::spawn(Answer::to(client().post(format!("http://{}{LIVE}", self.root.listen))))
    }

    /// A client that will leave without its reply, by dropping this.
    async fn ask_and_leave(&self) -> TcpStream {
        let mut stream = TcpStream::connect(self.root.listen).await.unwrap();
        let request =
            format!("POST {LIVE} HTTP/1.1\r\nHost: it\r\nAccept: */*\r\nContent-Length: 0\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        until("its call", async || self.calls_waiting() == 1).await;
        stream
    }

    fn calls_waiting(&self) -> usize {
        self.gate.receiver_count()
    }

    async fn until_waiting(&self, reads: u64) {
        until("the reads", async || metric(&self.root, "waiting_reads").await == reads).await;
    }

    /// The different bodies that six clients get, who all ask before the origin answers.
    async fn herd(&self) -> usize {
        let asking: Vec<_> = (0..6).map(|_| self.ask()).collect();
        self.until_waiting(6).await;
        self.gate.send_replace(true);
        let mut bodies = std::collections::BTreeSet::new();
        for answer in asking {
            bodies.insert(answer.await.unwrap().body);
        }
        self.gate.send_replace(false);
        bodies.len()
    }
}

#[tokio::test]
async fn equal_reads_share_one_call_though_its_reply_is_not_held() {
    let it = Gated::new(StatusCode::OK, "public").await;
    assert_eq!((it.herd().await, it.calls.load(Relaxed)), (1, 1));
    assert_eq!((it.herd().await, it.calls.load(Relaxed)), (1, 2));
}

#[tokio::test]
async fn an_error_is_not_shared() {
    assert_eq!(Gated::new(StatusCode::INTERNAL_SERVER_ERROR, "public").await.herd().await, 6);
}

#[tokio::test]
async fn a_private_reply_is_not_shared_and_the_next_reads_do_not_wait_for_each_other() {
    let it = Gated::new(StatusCode::OK, "private").await;
    assert_eq!(it.herd().await, 6);
    let _asking: Vec<_> = (0..3).map(|_| it.ask()).collect();
    until("a call for each", async || it.calls_waiting() == 3).await;
}

#[tokio::test]
async fn a_read_by_post_is_cancelled_when_its_client_leaves() {
    let it = Gated::new(StatusCode::OK, "public").await;
    drop(it.ask_and_leave().await);
    until("the origin to be hung up on", async || it.calls_waiting() == 0).await;
}

#[tokio::test]
async fn but_not_while_another_client_waits_for_it() {
    let it = Gated::new(StatusCode::OK, "public").await;
    let leaving = it.ask_and_leave().await;
    let staying = it.ask();
    it.until_waiting(2).await;
    drop(leaving);
    it.until_waiting(1).await;
    it.gate.send_replace(true);
    assert_eq!(staying.await.unwrap().body, list(LATE..=LATE));
    assert_eq!(it.calls.load(Relaxed), 1);
}

#[tokio::test]
async fn reads_that_shared_a_call_which_timed_out_do_not_wait_again() {
    let it = Gated::with("timeout = '2s'", StatusCode::OK, "public").await;
    for answer in [it.ask(), it.ask(), it.ask()] {
        assert_eq!(answer.await.unwrap().status, 504);
    }
    assert_eq!(it.calls.load(Relaxed), 1);
}
