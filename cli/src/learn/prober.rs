//! Sends an operation's recorded calls again, with some of their values changed.
//!
//! Requests are rewritten by small definitions, so that a probe is written just as a router's own
//! requests will be.

use std::cell::RefCell;

use anyhow::{Context, bail};
use cellway_mapping::{Definition, Mapped, Request, Service};
use cellway_space::Value;
use http::HeaderMap;

use super::field::Field;
use super::operations::Operation;
use super::shape::{Divided, Shape};
use crate::drafting::{Namespaces, quoted};
use crate::origin::Origin;

const LONGEST_QUOTE: usize = 200;

pub(super) struct Prober<'p> {
    pub(super) origin: &'p Origin,
    pub(super) operation: &'p Operation,
    pub(super) shape: &'p Shape,
    pub(super) namespaces: &'p RefCell<Namespaces>,
}

pub(super) struct Answer {
    pub(super) headers: HeaderMap,
    pub(super) divided: Divided,
}

/// Writes other values at two places of a request.
pub(super) struct Writer(Service);

impl Prober<'_> {
    pub(super) async fn ask(&self, request: &Request) -> anyhow::Result<Answer> {
        let reply = self.origin.send(request).await?;
        let text = reply.document().unwrap_or_default();
        let divided = self.shape.divide(&text, &mut self.namespaces.borrow_mut());
        match divided.filter(|_| reply.status == 200) {
            Some(divided) => Ok(Answer { headers: reply.headers, divided }),
            None if matches!(reply.status.as_u16(), 401 | 403) => {
                bail!(
                    "the origin answers {} when it is called again; give a login with --header",
                    reply.status
                )
            }
            None => bail!(
                "when it is called again, the origin answers {} with {text:.LONGEST_QUOTE$?}",
                reply.status
            ),
        }
    }

    /// Sends a recorded request with a new message id and timestamp.
    pub(super) async fn repeat(&self, request: &Request) -> anyhow::Result<Answer> {
        let service = self.definition("", "").context("its selectors make no usable definition")?;
        let (request, _) =
            service.request_again(request).map_err(|_| match service.map(request) {
                Mapped::Forward(forward) => {
                    anyhow::anyhow!("a router would only relay it: {}", forward.explanation)
                }
                _ => anyhow::anyhow!("it cannot be written again"),
            })?;
        self.ask(&request).await
    }

    /// Sends `request` with `text` in the place of one argument.
    pub(super) async fn ask_with(
        &self,
        request: &Request,
        argument: &Field,
        text: &str,
    ) -> Option<Answer> {
        let text = Value::Text(text.into());
        let request =
            self.writer("type = \"text\"\n", argument, argument)?.between(request, &text, &text)?;
        self.ask(&request).await.ok()
    }

    /// `keys` are those of the dimension that the two arguments are values of.
    pub(super) fn writer(&self, keys: &str, low: &Field, high: &Field) -> Option<Writer> {
        let region = format!("region.probe = {{ low = {}, high = {} }}\n", low.toml(), high.toml());
        self.definition(&format!("[[dimension]]\nname = \"probe\"\n{keys}"), &region).map(Writer)
    }

    fn definition(&self, dimension: &str, region: &str) -> Option<Service> {
        let param = self
            .operation
            .document_param
            .as_ref()
            .map(|it| format!("document_param = {}\n", quoted(it)));
        let text = format!(
            "name = \"probe\"\norigin = \"{}\"\npath = \"/\"\n{}{}{dimension}\
             [[operation]]\nname = \"probe\"\nwhen = \"method:\"\nmethod = {}\n{region}",
            self.origin.url,
            param.unwrap_or_default(),
            self.namespaces.borrow().table(region),
            quoted(self.operation.method()),
        );
        Definition::new("probe", &text).compile().ok()
    }
}

impl Writer {
    pub(super) fn between(&self, request: &Request, low: &Value, high: &Value) -> Option<Request> {
        let (request, _) =
            self.0.request_between(request, vec![(low.clone(), high.clone())]).ok()?;
        Some(request)
    }

    /// How finely times can be stated in the form that `request` has, in nanoseconds.
    pub(super) fn time_grain(&self, request: &Request) -> Option<i64> {
        if let Mapped::Read(query) = self.0.map(request) { Some(query.time_grain()) } else { None }
    }
}
