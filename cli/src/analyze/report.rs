//! The report, as text and as a page.

use std::time::Duration;

use bytesize::ByteSize;

use super::Report;
use crate::table::{self, counted};

const STYLE: &str = "\
    :root{color-scheme:light dark}\
    body{max-width:60em;margin:2em auto;padding:0 1em;font:15px/1.5 system-ui,sans-serif}\
    table{border-collapse:collapse}\
    th,td{padding:.2em 1.2em .2em 0;border-bottom:1px solid #8885;text-align:left}\
    .n{text-align:right}\
    div{overflow-x:auto}\
    svg{box-sizing:border-box;width:100%;max-width:480px;border:1px solid #8885;fill:#e8590c}";

struct Section {
    title: &'static str,
    words: String,
    header: &'static [&'static str],
    rows: Vec<Vec<String>>,
}

impl Report {
    pub(super) fn text(&self) -> String {
        let section = |it: &Section| {
            format!("\n\n{}\n{}\n\n{}", it.title, it.words, table::render(it.header, &it.rows))
        };
        self.summary().replace(char::is_control, " ")
            + &self.sections().iter().map(section).collect::<String>()
    }

    pub(super) fn html(&self) -> String {
        let title = format!("Cellway's analysis of {}", escape(&self.service));
        let mut page = format!(
            "<!doctype html><html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" \
             content=\"width=device-width\"><title>{title}</title><style>{STYLE}</style>\
             <h1>{title}</h1><p>{}</p>\n",
            escape(&self.summary())
        );
        for (index, Section { title, words, header, rows }) in
            self.sections().into_iter().enumerate()
        {
            let row = |tag: &str, cells: &mut dyn Iterator<Item = &str>| {
                let class =
                    |heading: &str| if heading.starts_with('>') { " class=\"n\"" } else { "" };
                let cells = cells.zip(header).map(|(cell, heading)| {
                    format!("<{tag}{}>{}</{tag}>", class(heading), escape(cell))
                });
                format!("<tr>{}</tr>\n", cells.collect::<String>())
            };
            let head = row("th", &mut header.iter().map(|heading| heading.trim_start_matches('>')));
            let body: String =
                rows.iter().map(|cells| row("td", &mut cells.iter().map(String::as_str))).collect();
            let map = if index == 1 { self.heat_map() } else { String::new() };
            page += &format!(
                "<h2>{title}</h2><p>{}</p>{map}<div><table>{head}{body}</table></div>\n",
                escape(&words)
            );
        }
        page
    }

    fn summary(&self) -> String {
        let counts = &self.counts;
        let span = humantime::format_duration(Duration::from_secs(self.span_s.ceil() as u64));
        let mut text = format!(
            "{} to {} over {span}: {} and {}.",
            counted(counts.requests, "request"),
            self.service,
            counted(counts.reads, "read"),
            counted(counts.writes, "write")
        );
        if counts.unkept_reads > 0 {
            text += &format!(
                " Not answered with a whole 200 of a size to keep, and counted as misses: {}.",
                counted(counts.unkept_reads, "read")
            );
        }
        if !counts.unmapped.is_empty() {
            let reasons: Vec<_> = counts
                .unmapped
                .iter()
                .take(8)
                .map(|(reason, count)| format!("{count} {reason:.40}"))
                .collect();
            text += &format!(" Not mapped, and counted as misses: {}.", reasons.join(", "));
        }
        if let Some(first) = counts.first_unreadable_line {
            text += &format!(
                " Lines that could not be read: {}, from line {first}.",
                counts.unreadable_lines
            );
        }
        text + if counts.is_cut {
            " The rest of the log was left, to bound the memory."
        } else {
            ""
        }
    }

    fn sections(&self) -> [Section; 4] {
        let locality = &self.locality;
        let percent = |share: f64| format!("{:.1}%", 100.0 * share);
        let size = |bytes| ByteSize(bytes).to_string();
        [
            Section {
                title: "Offload to expect",
                words: format!(
                    "For one router, with an origin that takes {:.0} ms{}. \
                     A cache of exact repeats would answer at most {} of the reads.",
                    self.origin_ms,
                    if self.is_origin_time_assumed { " (a guess; give --origin-time)" } else { "" },
                    percent(locality.exact_repeats)
                ),
                header: &[
                    ">budget",
                    ">answered without the origin",
                    ">calls against no proxy",
                    ">calls to fill replicas",
                    ">most held",
                ],
                rows: self
                    .budgets
                    .iter()
                    .map(|it| {
                        vec![
                            size(it.budget_bytes),
                            percent(it.offload),
                            percent(it.calls),
                            it.fills.to_string(),
                            size(it.peak_bytes),
                        ]
                    })
                    .collect(),
            },
            Section {
                title: "By region",
                words: format!(
                    "Nine tenths of the reads fall in {} of {} over {}.{}",
                    locality.cells_for_nine_tenths,
                    counted(locality.cells as u64, "cell"),
                    locality.extent,
                    if locality.strays > 0 {
                        format!(
                            " Left out, as far from the rest: {}.",
                            counted(locality.strays, "read")
                        )
                    } else {
                        String::new()
                    }
                ),
                header: &[">reads", "cell"],
                rows: locality
                    .hottest
                    .iter()
                    .map(|it| vec![percent(it.share), it.region.clone()])
                    .collect(),
            },
            Section {
                title: "By client network",
                words: "A network that needs few cells gains most from a router of its own."
                    .to_owned(),
                header: &["network", ">reads", ">cells for nine tenths", "hottest cell"],
                rows: locality
                    .networks
                    .iter()
                    .map(|it| {
                        vec![
                            it.network.clone(),
                            percent(it.share),
                            it.cells_for_nine_tenths.to_string(),
                            it.hottest.clone(),
                        ]
                    })
                    .collect(),
            },
            Section {
                title: "By time scale",
                words: "A longer ttl helps for as long as this share still grows.".to_owned(),
                header: &[">within", ">reads whose cell was read before"],
                rows: locality
                    .time_scales
                    .iter()
                    .map(|it| {
                        vec![
                            humantime::format_duration(Duration::from_secs(it.window_s))
                                .to_string(),
                            percent(it.returning),
                        ]
                    })
                    .collect(),
            },
        ]
    }

    fn heat_map(&self) -> String {
        let grid = &self.locality.grid;
        let axes = &self.locality.axes;
        let columns = self.locality.columns;
        let height = if axes.len() > 1 { 480 } else { 60 };
        let rows = grid.len() / columns;
        let hottest = grid.iter().copied().max().unwrap_or(1) as f64;
        let cell = |(index, &count): (usize, &u64)| {
            let x = index % columns;
            let y = rows - 1 - index / columns;
            let opacity = (count as f64 / hottest).sqrt();
            format!("<rect x=\"{x}\" y=\"{y}\" width=\"1\" height=\"1\" opacity=\"{opacity:.2}\"/>")
        };
        let cells: String =
            grid.iter().enumerate().filter(|(_, count)| **count > 0).map(cell).collect();
        let caption: Vec<_> = axes
            .iter()
            .zip(["across", "up"])
            .map(|(axis, direction)| format!("{} {direction}", escape(axis)))
            .collect();
        format!(
            "<svg role=\"img\" aria-label=\"Reads in each cell\" height=\"{height}\" \
             preserveAspectRatio=\"none\" viewBox=\"0 0 {columns} {rows}\">{cells}</svg>\
             <p>Stronger colour is more reads: {}.</p>",
            caption.join(", ")
        )
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
