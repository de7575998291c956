//! Generates `schemas/openapi.json` from the API's types, and checks that the file is up to date.
//!
//! Only tests compile this module, so an ordinary build does without schemars.

use cellway_mapping::Definition;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::dashboard::{Cells, DescribedRegion};
use super::measurements::Named;
use super::trial::{Trial, TrialReply};
use super::{ErrorBody, Invalidation, Publication};
use crate::measuring::query::Measurements;
use crate::messages::call::{Outcome, UpdateRequest};
use crate::process::Reloaded;
use crate::status::{ServiceStatus, Status, VariantStatus};

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../schemas/openapi.json");
const JSON: &str = "application/json";

/// The document, as it is built.
struct Api {
    paths: Value,
    /// A field with a default may be left out of a request, and yet is in every reply.
    requests: SchemaGenerator,
    replies: SchemaGenerator,
}

/// One method of one path.
struct Operation<'a> {
    value: &'a mut Value,
    requests: &'a mut SchemaGenerator,
    replies: &'a mut SchemaGenerator,
}

fn document() -> Value {
    let mut api = Api::new();
    add_router(&mut api);
    add_services(&mut api);
    add_measurements(&mut api);
    api.finish()
}

fn add_router(api: &mut Api) {
    api.add("get /healthz", "health", "The process is up")
        .needs_no_token()
        .gives_text("text/plain");
    api.add("get /readyz", "readiness", "The services are known")
        .needs_no_token()
        .gives_text("text/plain");
    api.add("get /metrics", "metrics", "For Prometheus").gives_text("text/plain");
    api.add("get /v1/openapi.json", "describe", "This document")
        .needs_no_token()
        .gives::<Map<String, Value>>();
    api.add("get /v1/status", "status", "The router's links, services and decisions")
        .gives::<Status>();
    api.add("get /v1/fleet", "fleet", "Every router of the tree, with its version, lag and saving")
        .gives::<Vec<crate::status::FleetRouter>>();
    api.add(
        "delete /v1/fleet/{router}",
        "forget",
        "Stop waiting for a router that is gone for good",
    )
    .gives::<Outcome>();
    api.add("post /v1/reload", "reload", "Read certificates and service files again")
        .gives::<Reloaded>();
    api.add("post /v1/try", "try", "Serve a request as if a client had sent it")
        .takes::<Trial>()
        .gives::<TrialReply>();
    api.add(
        "get /v1/observed",
        "observed",
        "The latest access-log lines of a router with --observe",
    )
    .gives_text("application/x-ndjson");
}

fn add_services(api: &mut Api) {
    api.add("get /v1/services", "listServices", "The services").gives::<Vec<ServiceStatus>>();
    api.add("post /v1/services", "register", "Add or replace a service on every router")
        .takes::<Definition>()
        .takes_text("application/toml")
        .gives::<Outcome>();
    api.add("get /v1/services/{name}", "definition", "A service's definition")
        .gives::<Definition>();
    api.add("delete /v1/services/{name}", "unregister", "Remove a service").gives::<Outcome>();
    api.add("post /v1/services/{name}/invalidate", "invalidate", "Drop held data on every router")
        .may_take::<Invalidation>()
        .gives::<Outcome>();
    api.add("post /v1/services/{name}/update", "update", "Tell the tree of a small change")
        .takes::<UpdateRequest>()
        .gives::<Outcome>();
    api.add("get /v1/services/{name}/cells", "cells", "This router's hot cells and replicas")
        .gives::<Cells>();
    let summary = "How far one variant's held data is reused, and why";
    api.add("get /v1/services/{name}/variants/{variant}", "variant", summary)
        .gives::<VariantStatus>();
    let mut shares =
        query("shares", "As in a cell, with commas between", json!({"type": "string"}));
    shares["required"] = true.into();
    api.add("get /v1/services/{name}/region", "region", "The region at some shares of the space")
        .has_parameters([shares])
        .gives::<DescribedRegion>();
}

fn add_measurements(api: &mut Api) {
    let text = json!({"type": "string"});
    let texts = json!({"type": "array", "items": text});
    let parameters = [
        query("id", "ROUTER/NAME", texts.clone()),
        query("match", "A pattern, in which * stands for any text", texts.clone()),
        query("label", "KEY=VALUE of the owner", texts.clone()),
        query("where", "A condition, such as load<5", texts),
        query("within", "One number, or BELOW,ABOVE", text.clone()),
        query("near", "A member of the mesh", text.clone()),
        query("like", "Features, with commas between", text),
        query("radius", "Around near or like", json!({"type": "number"})),
        query("format", "For reads only", json!({"enum": ["json", "prometheus"]})),
    ];
    api.add("get /v1/measurements", "readMeasurements", "Read measurements within a bound")
        .has_parameters(parameters.clone())
        .gives::<Measurements>()
        .gives_text("text/plain");
    api.add(
        "get /v1/watch",
        "watchMeasurements",
        "The same, as events whose data are Measurements",
    )
    .has_parameters(parameters)
    .gives_text("text/event-stream");
    api.add("put /v1/measurements/{name}", "publish", "Publish a value")
        .takes::<Publication>()
        .gives::<Named>();
    api.add("delete /v1/measurements/{name}", "withdraw", "Withdraw it").gives::<Named>();
}

fn query(name: &str, description: &str, schema: Value) -> Value {
    json!({"name": name, "in": "query", "description": description, "schema": schema})
}

impl Api {
    fn new() -> Self {
        let mut settings = SchemaSettings::draft2020_12();
        settings.definitions_path = "/components/schemas".into();
        Self {
            paths: json!({}),
            requests: settings.clone().for_deserialize().into_generator(),
            replies: settings.for_serialize().into_generator(),
        }
    }

    /// `route` is a method and a path, with a space between.
    fn add(&mut self, route: &str, id: &str, summary: &str) -> Operation<'_> {
        let (method, path) = route.split_once(' ').unwrap();
        let names = path.split('/').filter_map(|it| it.strip_prefix('{')?.strip_suffix('}'));
        let text = json!({"type": "string"});
        let parameter =
            |name| json!({"name": name, "in": "path", "required": true, "schema": text});
        self.paths[path]["parameters"] = names.map(parameter).collect();
        let value = &mut self.paths[path][method];
        *value = json!({
            "operationId": id,
            "summary": summary,
            "responses": {
                "200": {"description": "Done"},
                "default": {"$ref": "#/components/responses/Error"},
            },
        });
        Operation { value, requests: &mut self.requests, replies: &mut self.replies }
    }

    fn finish(mut self) -> Value {
        let error = self.replies.subschema_for::<ErrorBody>();
        let mut schemas = self.replies.take_definitions(true);
        schemas.extend(self.requests.take_definitions(true));
        json!({
            "openapi": "3.1.0",
            "info": {"title": "Cellway admin API", "version": "1"},
            "servers": [{"url": "/"}],
            "security": [{"token": []}],
            "paths": self.paths,
            "components": {
                "securitySchemes": {"token": {
                    "type": "http",
                    "scheme": "bearer",
                    "description": "The router's CELLWAY_TOKEN",
                }},
                "responses": {"Error": {
                    "description": "Refused, with the cause and a remedy",
                    "content": {JSON: {"schema": error}},
                }},
                "schemas": schemas,
            },
        })
    }
}

impl Operation<'_> {
    fn needs_no_token(self) -> Self {
        self.value["security"] = json!([]);
        self.value["responses"]["default"] = json!({"description": "Not ready"});
        self
    }

    fn has_parameters(self, parameters: impl IntoIterator<Item = Value>) -> Self {
        self.value["parameters"] = parameters.into_iter().collect();
        self
    }

    fn may_take<T: JsonSchema>(self) -> Self {
        let schema = self.requests.subschema_for::<T>();
        self.value["requestBody"]["content"][JSON] = json!({"schema": schema});
        self
    }

    fn takes<T: JsonSchema>(self) -> Self {
        self.value["requestBody"]["required"] = true.into();
        self.may_take::<T>()
    }

    fn takes_text(self, media: &str) -> Self {
        self.value["requestBody"]["content"][media] = json!({"schema": {"type": "string"}});
        self
    }

    fn gives<T: JsonSchema>(self) -> Self {
        let schema = self.replies.subschema_for::<T>();
        self.value["responses"]["200"]["content"][JSON] = json!({"schema": schema});
        self
    }

    fn gives_text(self, media: &str) -> Self {
        self.value["responses"]["200"]["content"][media] = json!({"schema": {"type": "string"}});
        self
    }
}

#[test]
fn the_openapi_file_is_what_the_types_give() {
    let generated = document();
    if std::env::var_os("UPDATE_SCHEMAS").is_some() {
        std::fs::write(FILE, format!("{generated:#}\n")).unwrap();
    }
    let stored: Value = serde_json::from_slice(&std::fs::read(FILE).unwrap()).unwrap();
    assert!(
        stored == generated,
        "schemas/openapi.json is out of date; run \
         `UPDATE_SCHEMAS=1 cargo test -p cellway-router --lib openapi`"
    );
}
