//! Service definitions as text: read from files, passed between routers, and compiled.

mod base;
mod compile;
mod dimensions;
mod envelope;
#[cfg(test)]
mod json_schema;
mod operation;
mod parts;
mod records;
mod running;
mod schema;
mod series;

use std::collections::BTreeMap;
use std::fmt;
use std::io::Read;
use std::path::Path;

use serde::{Deserialize, Serialize};

pub use self::base::base_text;
use crate::{Service, charset};

const MAX_FILE_BYTES: u64 = 256 << 10;

/// A definition with the stylesheets it names. It needs no file once it is loaded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Definition {
    /// What to call it in error messages.
    #[serde(default = "unnamed")]
    pub file: String,
    pub toml: String,
    /// By the name that `toml` uses.
    #[serde(default)]
    pub stylesheets: BTreeMap<String, String>,
}

fn unnamed() -> String {
    "definition".to_owned()
}

/// What is wrong with a definition, where, and what to do about it.
#[derive(Debug, thiserror::Error)]
pub struct DefinitionError {
    pub file: String,
    pub line: Option<usize>,
    pub message: String,
}

impl fmt::Display for DefinitionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file, self.message),
            None => write!(f, "{}: {}", self.file, self.message),
        }
    }
}

/// A mistake at a byte offset in the TOML.
struct Mistake {
    at: usize,
    message: String,
}

impl Mistake {
    fn at<T>(value: &toml::Spanned<T>, message: impl fmt::Display) -> Self {
        Self { at: value.span().start, message: message.to_string() }
    }
}

impl Definition {
    /// A definition that names no stylesheet.
    pub fn new(file: &str, toml: &str) -> Self {
        Self { file: file.to_owned(), toml: toml.to_owned(), stylesheets: BTreeMap::new() }
    }

    /// A definition that names no stylesheet, as an editor saved it.
    pub fn decode(file: &str, bytes: &[u8]) -> Result<Self, DefinitionError> {
        decode_toml(bytes).map(|text| Self::new(file, &text)).map_err(|line| DefinitionError {
            file: file.to_owned(),
            line: Some(line),
            message: "this line is not UTF-8; save the file as UTF-8".to_owned(),
        })
    }

    /// Reads a definition, and its stylesheets from paths relative to it.
    pub fn load(path: &Path) -> Result<Self, DefinitionError> {
        let file = path.display().to_string();
        let bytes = read(path);
        let bytes =
            bytes.map_err(|message| DefinitionError { file: file.clone(), line: None, message })?;
        let mut definition = Self::decode(&file, &bytes)?;

        let folder = path.parent().unwrap_or(Path::new(""));
        for name in
            definition.parse()?.operation.iter().filter_map(|o| o.get_ref().stylesheet.as_ref())
        {
            let path = folder.join(name.get_ref());
            let text =
                read(&path).and_then(|bytes| Ok(charset::decode_xml(&bytes, None)?.into_owned()));
            let text = text.map_err(|why| {
                definition
                    .locate(Mistake::at(name, format!("stylesheet {}: {why}", path.display())))
            })?;
            definition.stylesheets.insert(name.get_ref().clone(), text);
        }
        Ok(definition)
    }

    pub fn compile(self) -> Result<Service, DefinitionError> {
        let mut file = self.parse()?;
        base::extend(&mut file, self.toml.len()).map_err(|mistake| self.locate(mistake))?;
        let stylesheets = compile::stylesheets(&self, &file)?;
        compile::service(&self, &file, stylesheets).map_err(|mistake| self.locate(mistake))
    }

    /// The size of all its text.
    pub fn bytes(&self) -> usize {
        self.file.len()
            + self.toml.len()
            + self.stylesheets.values().map(String::len).sum::<usize>()
    }

    fn parse(&self) -> Result<schema::File, DefinitionError> {
        toml::from_str(&self.toml).map_err(|error| {
            let message = error.message().trim_end();
            let remedy = if message.starts_with("missing field") {
                "; add it to this table"
            } else if ["ttl", "target_latency"]
                .iter()
                .any(|key| message.starts_with(&format!("unknown field `{key}`")))
            {
                "; it is for the whole service, so move it above the first table"
            } else if message.contains("expected") {
                ""
            } else {
                "; correct the TOML on this line"
            };
            let at = error.span().map_or(0, |span| span.start);
            let line =
                self.toml.lines().nth(line_at(self.toml.as_bytes(), at) - 1).unwrap_or_default();
            let remedy = if self.toml.trim_start().starts_with('<') {
                "; this is XML, so give the TOML definition in its place"
            } else if line.contains(['\u{A0}', '“', '”']) {
                "; replace the no-break spaces and curly quotes on this line with plain ones"
            } else {
                remedy
            };
            self.locate(Mistake { at, message: format!("{message}{remedy}") })
        })
    }

    fn locate(&self, mistake: Mistake) -> DefinitionError {
        if mistake.at > self.toml.len() {
            let message = format!("in its base, {}", mistake.message);
            return DefinitionError { file: self.file.clone(), line: None, message };
        }
        let line = Some(line_at(self.toml.as_bytes(), mistake.at));
        DefinitionError { file: self.file.clone(), line, message: mistake.message }
    }
}

/// Whether `name` may name a service or a router. Such names go into URLs and headers unescaped.
pub fn is_valid_name(name: &str) -> bool {
    name.len() <= 64
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

fn line_at(text: &[u8], offset: usize) -> usize {
    text.iter().take(offset).filter(|&&byte| byte == b'\n').count() + 1
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read it: {error}; check the path"))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!(
            "it is larger than {} KiB; check that it is the right file",
            MAX_FILE_BYTES >> 10
        ));
    }
    Ok(bytes)
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark. A legacy code page cannot be told from
/// another, so its characters are accepted in comments only; otherwise gives their line.
fn decode_toml(bytes: &[u8]) -> Result<String, usize> {
    let (text, _, damaged) = encoding_rs::UTF_8.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if damaged {
        let values = |text: &str| text.parse::<toml::Table>().ok();
        let whole = values(&text);
        let matters = |&(at, mark): &(usize, &str)| {
            values(&[&text[..at], &text[at + mark.len()..]].concat()) != whole
        };
        let has_mark =
            whole.as_ref().is_some_and(|table| format!("{table:?}").contains('\u{FFFD}'));
        if has_mark {
            let first = text.match_indices('\u{FFFD}').take(64).find(matters);
            return Err(line_at(text.as_bytes(), first.map_or(0, |(at, _)| at)));
        }
    }
    Ok(text)
}
