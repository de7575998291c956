//! The commands and the ready definitions, in front of small mock origins on loopback.
#![allow(clippy::unwrap_used)]

mod family;
mod init;
mod learn;
mod mocks;
mod network;
mod replies;
mod verify;
mod wsdl;

use std::process::Command;
use std::sync::Arc;

use cellway_mapping::{Reply, Request};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

/// A server that answers every request with one function, and remembers the requests.
struct Server {
    url: String,
    requests: Arc<Mutex<Vec<Request>>>,
    runtime: Runtime,
}

impl Server {
    fn start(answer: impl Fn(&Request) -> Reply + Clone + Send + Sync + 'static) -> Self {
        let requests = Arc::new(Mutex::new(Vec::new()));
        let seen = requests.clone();
        let handle = async move |head: http::request::Parts, body| {
            let target = head.uri.path_and_query().unwrap().clone();
            let request = Request { method: head.method, target, headers: head.headers, body };
            let reply = answer(&request);
            seen.lock().push(request);
            (reply.status, reply.headers, reply.body)
        };
        let runtime = Runtime::new().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(axum::serve(listener, axum::Router::new().fallback(handle)).into_future());
        Self { url, requests, runtime }
    }

    /// A server that sends every request for `/old/PATH` to `new`/PATH, with this status.
    fn redirecting(status: u16, new: &str) -> Self {
        let new = new.to_owned();
        Self::start(move |request| match request.target.as_str().strip_prefix("/old") {
            Some(rest) => mocks::redirect(status, &format!("{new}{rest}")),
            None => mocks::not_found(),
        })
    }

    fn calls(&self) -> usize {
        self.requests.lock().len()
    }
}

/// A folder in which to run the binary, with nothing in its environment but what a test sets.
struct Shell {
    folder: tempfile::TempDir,
    variables: Vec<(&'static str, String)>,
}

/// What a command printed.
#[derive(Debug)]
struct Output {
    has_succeeded: bool,
    stdout: String,
    stderr: String,
}

impl Shell {
    fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), variables: Vec::new() }
    }

    fn with(mut self, name: &'static str, value: &str) -> Self {
        self.variables.push((name, value.to_owned()));
        self
    }

    fn write(&self, file: &str, text: &str) {
        std::fs::write(self.folder.path().join(file), text).unwrap();
    }

    fn run(&self, line: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cellway"));
        command.args(line.split(' ')).current_dir(&self.folder).env_clear();
        command.env("HOME", self.folder.path()).envs(self.variables.clone());
        let output = command.output().unwrap();
        Output {
            has_succeeded: output.status.success(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Runs `init`, and saves what it prints as `service.toml`.
    fn init(&self, url: &str) -> Output {
        let output = self.run(&format!("init {url}"));
        assert!(output.has_succeeded, "{output:?}");
        self.write("service.toml", &output.stdout);
        output
    }
}

impl Output {
    #[track_caller]
    fn expect_success(&self, words: &str) {
        let says_so = self.stdout.contains(words) || self.stderr.contains(words);
        assert!(self.has_succeeded && says_so, "no {words:?} in\n{}{}", self.stdout, self.stderr);
    }

    #[track_caller]
    fn expect_failure(&self, words: &str) {
        assert!(!self.has_succeeded && self.stderr.contains(words), "no {words:?} in {self:?}");
    }
}
