//! `cellway learn`: works a definition out from recorded calls, and proves it against the origin.
//!
//! | step | modules |
//! |---|---|
//! | read the calls, and sort them into operations | `capture`, `operations` |
//! | see their values | `document`, `table`, `field`, `scale` |
//! | guess from the data where records, ranges, ids and order are | `shape`, `ranges`, `identity` |
//! | ask the origin which guesses hold, and what else changes a reply | `edges`, `arguments`, `changes`, `envelope`, with `prober` |
//! | write the definition, and prove it | `slicing`, `draft`, `proof` |
//!
//! `study` takes one operation through the middle three.

mod arguments;
mod capture;
mod changes;
mod document;
mod draft;
mod edges;
mod envelope;
mod field;
mod identity;
mod operations;
mod prober;
mod proof;
mod ranges;
mod scale;
mod shape;
mod slicing;
mod study;
mod table;

use std::cell::RefCell;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use cellway_mapping::{BaseUrl, Definition};

use self::capture::Capture;
use self::draft::Draft;
use self::operations::Operation;
use self::proof::Proof;
use crate::args::OriginAccess;
use crate::client::Proxies;
use crate::drafting::Namespaces;
use crate::origin::Origin;
use crate::say;

/// The busiest so many are worked out. A definition has at most 256.
const MOST_OPERATIONS: usize = 200;

struct Learner {
    origin: Origin,
    namespaces: RefCell<Namespaces>,
    draft: Draft,
    reads: usize,
}

/// `reads` name the operations, other than GETs, that may be called again.
pub(crate) async fn run(
    file: &Path,
    reads: &[String],
    server: Option<BaseUrl>,
    access: OriginAccess,
) -> anyhow::Result<()> {
    let Capture { server, calls, others } = Capture::read(file, server)?;
    if !others.is_empty() {
        eprintln!(
            "note: this is about {server}; --server chooses one of the others: {}",
            others.join(", ")
        );
    }
    let draft = Draft::new(server.clone(), operations::common_path(&calls));
    let mut namespaces = Namespaces::default();
    let mut operations = operations::sort(calls, &mut namespaces);
    operations.sort_by_key(|operation| std::cmp::Reverse(operation.examples.len()));
    if let Some(unknown) =
        reads.iter().find(|read| !operations.iter().any(|it| it.is_named_by(read)))
    {
        let labels: Vec<_> =
            operations.iter().take(20).map(|it| format!("{:?}", it.label())).collect();
        bail!(
            "--read {unknown:?} names no operation in the capture; choose among {}",
            labels.join(", ")
        );
    }

    let origin = access.origin(server, Proxies::Never)?;
    let mut learner = Learner { origin, namespaces: namespaces.into(), draft, reads: 0 };
    for operation in operations.iter().take(MOST_OPERATIONS) {
        let is_named = reads.iter().any(|read| operation.is_named_by(read));
        let outcome = learner.add(operation, is_named).await;
        eprintln!("{} {:?}: {outcome}", operation.method(), operation.label());
    }
    learner.draft.obstacles().iter().for_each(|it| eprintln!("note: {it}"));
    let text = learner.draft.text(&learner.namespaces.borrow());
    Definition::new("the definition", &text)
        .compile()
        .context("the calls make no usable definition")?;
    say(text.trim_end());
    ensure!(
        learner.reads > 0,
        "nothing will be reused, for the reasons above; the printed definition only relays"
    );
    Ok(())
}

impl Learner {
    /// Gives a few sentences on what will become of the operation's calls.
    async fn add(&mut self, operation: &Operation, is_named: bool) -> String {
        let label = operation.label();
        if !operation.may_read() {
            let note = "Its method changes data, so each call invalidates the service.";
            self.draft.add_write(operation, note);
            return note.to_owned();
        } else if !is_named && operation.looks_like_write() {
            let note = format!(
                "It looks like a write, so each call invalidates the service. If it only reads, give --read {label:?}."
            );
            self.draft.add_write(operation, &note);
            return note;
        } else if !is_named && !operation.is_get() {
            let note = format!(
                "It was not called again, so it is only relayed. If it only reads, give --read {label:?}."
            );
            self.draft.add_comment(&format!(
                "{label:?}: {note} If it writes, add it with `writes = true`."
            ));
            return note;
        }
        match self.slice(operation).await {
            Ok(note) => note,
            Err(why) if is_named => {
                let note = format!("Only exact repeats are answered: {why}.");
                let headers = changes::in_headers(&self.origin, operation).await;
                self.draft.add_repeated(operation, &headers, &note);
                self.reads += 1;
                note
            }
            Err(why) => format!("It is left to the HTTP cache: {why}."),
        }
    }

    async fn slice(&mut self, operation: &Operation) -> anyhow::Result<String> {
        let Self { origin, namespaces, draft, .. } = &*self;
        let (mut slicing, sample) = study::run(origin, operation, namespaces).await?;
        let note =
            Proof { origin, operation, draft, namespaces }.run(&mut slicing, &sample).await?;
        self.draft.add_sliced(operation, &slicing, &note);
        self.reads += 1;
        Ok(note)
    }
}
