//! Prometheus's text format, in and out. A series is named by its metric and its sorted labels.

use std::collections::BTreeMap;
use std::fmt::Write;

use cellway_protocol::bounds::LARGEST;

use super::query::{LONGEST_NAME, Measurements};

/// Goes before a name that is needed for something else.
const EXPORTED: &str = "exported_";
/// The metrics that [`write`] adds. Those of an interval's ends are prefixes.
const LOW: &str = "cellway_low_";
const HIGH: &str = "cellway_high_";
const MISSING: &str = "cellway_measurement_missing";

/// Label values stay as they were written, with their escapes.
struct Series {
    metric: String,
    labels: BTreeMap<String, String>,
}

impl Series {
    /// Also returns what follows it.
    fn parse(text: &str) -> Option<(Self, &str)> {
        let (metric, rest) = word(text)?;
        let mut series = Self { metric: metric.to_owned(), labels: BTreeMap::new() };
        let Some(mut rest) = rest.trim_start().strip_prefix('{') else {
            return Some((series, rest));
        };
        loop {
            if let Some(rest) = rest.trim_start().strip_prefix('}') {
                return Some((series, rest));
            }
            let (name, after) = word(rest.trim_start()).filter(|(name, _)| !name.contains(':'))?;
            let quoted = after.trim_start().strip_prefix('=')?.trim_start().strip_prefix('"')?;
            let mut is_escaped = false;
            let end = quoted
                .find(|c| {
                    let was_escaped = std::mem::replace(&mut is_escaped, false);
                    is_escaped = c == '\\' && !was_escaped;
                    c == '"' && !was_escaped || was_escaped && !matches!(c, '"' | '\\' | 'n')
                })
                .filter(|&end| quoted[end..].starts_with('"'))?;
            if series.labels.insert(name.to_owned(), quoted[..end].to_owned()).is_some() {
                return None;
            }
            rest = quoted[end + 1..].trim_start();
            rest = rest.strip_prefix(',').unwrap_or(rest);
        }
    }

    /// Adds a label. To make way, `job` becomes `exported_job`, `exported_job` becomes
    /// `exported_exported_job`, and so on, so series that differed before still differ.
    fn label(&mut self, name: &str, value: &str) {
        let make_way = |(old, value): (String, String)| {
            let is_in_the_way = old.trim_start_matches(EXPORTED) == name;
            (if is_in_the_way { format!("{EXPORTED}{old}") } else { old }, value)
        };
        self.labels = std::mem::take(&mut self.labels).into_iter().map(make_way).collect();
        self.labels.insert(name.to_owned(), escape(value));
    }

    fn written_labels(&self) -> String {
        let labels: Vec<_> =
            self.labels.iter().map(|(name, value)| format!("{name}=\"{value}\"")).collect();
        if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) }
    }
}

fn is_in_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || c == ':'
}

fn word(text: &str) -> Option<(&str, &str)> {
    let (word, rest) = text.split_at(text.find(|c| !is_in_word(c)).unwrap_or(text.len()));
    word.starts_with(|c: char| !c.is_ascii_digit()).then_some((word, rest))
}

fn escape(value: &str) -> String {
    value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

/// Values that no interval can hold, such as NaN, are left out, and so are overlong names.
pub(super) fn read(page: &str, job: Option<&str>) -> Result<Vec<(String, f64)>, String> {
    let mut samples = Vec::new();
    let lines = (1..).zip(page.lines().map(str::trim));
    for (number, line) in lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
        let sample = Series::parse(line).and_then(|(series, rest)| {
            Some((series, rest.split_whitespace().next()?.parse::<f64>().ok()?))
        });
        let (mut series, value) =
            sample.ok_or_else(|| format!("line {number} is not in Prometheus's text format"))?;
        job.inspect(|job| series.label("job", job));
        let name = series.metric.clone() + &series.written_labels();
        samples.extend(
            (value.abs() <= LARGEST && name.len() <= LONGEST_NAME).then_some((name, value)),
        );
    }
    Ok(samples)
}

/// Each measurement is three series, with its owner as `router`: itself, and its interval's ends.
pub(crate) fn write(Measurements { measurements, missing, .. }: &Measurements) -> String {
    let mut families = BTreeMap::<String, BTreeMap<String, f64>>::new();
    for measurement in measurements {
        let (owner, name) = measurement.id.split_once('/').unwrap_or_default();
        let parsed = Series::parse(name)
            .map(|(series, _)| series)
            .filter(|it| it.metric.clone() + &it.written_labels() == name);
        let mut series = parsed.unwrap_or_else(|| {
            let lead = if name.starts_with(|c: char| c.is_ascii_digit()) { "_" } else { "" };
            let labels = [("name".to_owned(), escape(name))].into();
            Series { metric: lead.to_owned() + &name.replace(|c| !is_in_word(c), "_"), labels }
        });
        series.label("router", owner);
        // A page that was scraped from another router has these names already.
        let bare = series.metric.trim_start_matches(EXPORTED);
        if [LOW, HIGH, MISSING].iter().any(|own| bare.starts_with(own)) {
            series.metric.insert_str(0, EXPORTED);
        }
        for (prefix, value) in
            [("", measurement.value), (LOW, measurement.low), (HIGH, measurement.high)]
        {
            families
                .entry(format!("{prefix}{}", series.metric))
                .or_default()
                .insert(series.written_labels(), value);
        }
    }
    for id in missing {
        families
            .entry(MISSING.to_owned())
            .or_default()
            .insert(format!("{{id=\"{}\"}}", escape(id)), 1.0);
    }
    let mut page = String::new();
    for (metric, all) in families {
        _ = writeln!(page, "# HELP {metric} From Cellway's measurements\n# TYPE {metric} untyped");
        all.iter().for_each(|(labels, value)| _ = writeln!(page, "{metric}{labels} {value:?}"));
    }
    page
}
