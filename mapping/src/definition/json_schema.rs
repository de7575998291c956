//! Generates `schemas/definition.json`, and checks that the file is up to date.
//!
//! The types in [`schema`] keep many values as loose TOML, so that an error can name their line.
//! The types here say which forms such a value may take. Only tests compile this module, so an
//! ordinary build does without schemars.
#![allow(dead_code, reason = "these types are described, and never made")]

use std::num::NonZeroU64;

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::schema;

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../schemas/definition.json");

#[derive(JsonSchema)]
#[schemars(untagged, inline)]
pub(super) enum OneOrMany<T> {
    One(T),
    Many(#[schemars(length(min = 1))] Vec<T>),
}

#[derive(JsonSchema)]
#[schemars(inline)]
pub(super) struct Name(#[schemars(pattern("^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"))] String);

#[derive(JsonSchema)]
#[schemars(inline)]
pub(super) struct Path(#[schemars(pattern("^/"))] String);

/// A time with its unit, such as "500ms" or "5m".
#[derive(JsonSchema)]
pub(super) struct Duration(String);

#[derive(JsonSchema)]
#[schemars(inline)]
pub(super) struct Rate(#[schemars(range(min = 0.001, max = 1e9))] f64);

#[derive(JsonSchema)]
#[schemars(inline)]
pub(super) struct Count(#[schemars(range(min = 1, max = 1_000_000))] u32);

#[derive(JsonSchema)]
#[schemars(inline)]
pub(super) struct Depth(#[schemars(range(max = cellway_space::CellId::MAX_DEPTH))] u8);

/// A number, a time or a text, as the dimension's type requires.
#[derive(JsonSchema)]
#[schemars(untagged)]
pub(super) enum Bound {
    Number(f64),
    TimeOrText(String),
}

/// Where a value is in a message, such as "xpath://p:south", "json:$.id" or "param:bbox".
#[derive(JsonSchema)]
pub(super) struct Source(
    #[schemars(pattern("^(xpath|json|jsonl|csv|param|header|path|method|body):"))] String,
);

/// A value in a message, or one item of a list there.
#[derive(JsonSchema)]
#[schemars(untagged)]
pub(super) enum Selector {
    Short(Source),
    Long(schema::Selector),
}

/// A selector that must find something, or a test of what it finds.
#[derive(JsonSchema)]
#[schemars(untagged, deny_unknown_fields)]
pub(super) enum Condition {
    Short(Source),
    Long {
        #[schemars(flatten)]
        selector: schema::Selector,
        /// The text that it must find, or a list of which it must find one.
        equals: Option<Texts>,
        /// What the text must contain, whatever the letter case and white space.
        contains: Option<String>,
        /// The language that the text is a query in.
        language: Option<crate::languages::Language>,
        /// What kind of query it must be.
        is: Option<crate::languages::Class>,
        /// Whether it also holds if nothing is found.
        optional: Option<bool>,
        /// Whether it is turned into its opposite.
        not: Option<bool>,
    },
}

#[derive(JsonSchema)]
#[schemars(untagged, inline)]
pub(super) enum Texts {
    One(String),
    Many(Vec<String>),
}

#[derive(JsonSchema)]
#[schemars(untagged)]
pub(super) enum Order {
    Named(String),
    Key(schema::SortKey),
}

#[derive(JsonSchema)]
#[schemars(untagged)]
pub(super) enum Limit {
    Fixed(NonZeroU64),
    Requested(Selector),
}

#[derive(JsonSchema)]
#[schemars(inline, extend("enum" = [true, false, "append", "delete"]))]
pub(super) struct Writes(Value);

/// The name of a format, or a pattern such as "%d.%m.%Y %H:%M".
#[derive(JsonSchema)]
#[schemars(untagged)]
pub(super) enum TimeFormat {
    Named(NamedTimeFormat),
    Pattern(#[schemars(pattern("%"))] String),
}

/// The same, or "any-unix" for a count since 1970 in whatever unit its size shows.
#[derive(JsonSchema)]
#[schemars(untagged)]
pub(super) enum RecordFormat {
    AsInRequests(TimeFormat),
    AnyUnix(#[schemars(pattern("^any-unix$"))] String),
}

#[derive(JsonSchema)]
#[schemars(inline, extend("enum" = variants::<cellway_space::TimeFormat>()))]
pub(super) struct NamedTimeFormat(String);

#[derive(JsonSchema)]
#[schemars(extend("enum" = variants::<crate::reply::Extent>()))]
pub(super) struct Extent(String);

/// The names that an enum from elsewhere takes. Serde lists them when it is given another.
fn variants<T: DeserializeOwned>() -> Vec<String> {
    let error = serde_json::from_value::<T>("?".into()).err().expect("no variant is called that");
    let message = error.to_string();
    let (_, expected) = message.split_once("expected").expect("serde lists the variants");
    expected.split('`').skip(1).step_by(2).map(str::to_owned).collect()
}

/// Removes what is true of JSON or Rust, but not of TOML: `null`, and formats such as `uint8`.
fn fit_to_toml(schema: &mut Schema) {
    schema.remove("format");
    if let Some(Value::Array(values)) = schema.get_mut("enum") {
        values.retain(|value| !value.is_null());
    }
    if let Some(Value::Array(types)) = schema.get_mut("type") {
        types.retain(|name| name != "null");
        if let [only] = &types[..] {
            let only = only.clone();
            schema.insert("type".to_owned(), only);
        }
    }
    if let Some(Value::Array(forms)) = schema.get_mut("anyOf") {
        forms.retain(|form| form["type"] != "null");
        if let [Value::Object(only)] = &forms[..] {
            let only = only.clone();
            schema.remove("anyOf");
            schema.ensure_object().extend(only);
        }
    }
}

fn generate() -> String {
    let settings = SchemaSettings::draft2020_12().with_transform(RecursiveTransform(fit_to_toml));
    let mut schema = settings.into_generator().into_root_schema_for::<schema::File>();
    schema.insert("title".to_owned(), "A Cellway service definition".into());
    serde_json::to_string_pretty(&schema).unwrap() + "\n"
}

#[test]
fn the_checked_in_schema_is_the_one_that_the_types_give() {
    let generated = generate();
    if std::env::var_os("UPDATE_SCHEMAS").is_some() {
        std::fs::write(FILE, &generated).unwrap();
    }
    assert!(
        std::fs::read_to_string(FILE).unwrap() == generated,
        "schemas/definition.json is out of date; rewrite it with \
         `UPDATE_SCHEMAS=1 cargo test -p cellway-mapping --lib json_schema`"
    );
}
