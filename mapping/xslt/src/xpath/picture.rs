//! The patterns of `format-number()` (XSLT 1.0 §12.3), with the default decimal
//! format. Where XSLT leaves rounding and lone zeros open, libxslt is followed.

use crate::error::{Error, Result, excerpt};

const MAX_BYTES: usize = 256;

/// A parsed pattern such as `#,##0.00;(#)`.
pub(super) struct Picture {
    positive: Section,
    /// Gives only a prefix, a suffix and a scale.
    negative: Option<Section>,
}

#[derive(Default)]
struct Section {
    prefix: String,
    suffix: String,
    /// 100 for a percent sign, 1000 for per mille.
    scale: Option<f64>,
    least_whole: usize,
    least_fraction: usize,
    most_fraction: usize,
    /// The digits after the last grouping comma.
    group: Option<usize>,
    has_point: bool,
    has_digits: bool,
}

type Chars<'p> = std::iter::Peekable<std::str::Chars<'p>>;
type Parsed<T> = std::result::Result<T, &'static str>;

impl Picture {
    pub(super) fn parse(pattern: &str) -> Result<Picture> {
        Picture::read(pattern).map_err(|fault| {
            Error::new(format!(
                "the number pattern `{}` {fault}; write it like `#,##0.00`",
                excerpt(pattern)
            ))
        })
    }

    fn read(pattern: &str) -> Parsed<Picture> {
        if pattern.len() > MAX_BYTES {
            return Err("is too long");
        }
        let mut chars = pattern.chars().peekable();
        let positive = Section::read(&mut chars)?;
        let negative = chars.next_if_eq(&';').map(|_| Section::read(&mut chars)).transpose()?;
        match chars.next() {
            Some(_) => Err("has a digit or separator out of place"),
            None => Ok(Picture { positive, negative }),
        }
    }

    pub(super) fn format(&self, number: f64) -> String {
        if number.is_nan() {
            return "NaN".to_owned();
        }
        let (sign, section) = match &self.negative {
            _ if number >= 0.0 => ("", &self.positive),
            Some(negative) if negative.affixes() != self.positive.affixes() => ("", negative),
            _ => ("-", &self.positive),
        };
        let digits = self.positive.digits(number.abs() * section.scale.unwrap_or(1.0));
        [sign, &section.prefix, &digits, &section.suffix].concat()
    }
}

impl Section {
    fn read(chars: &mut Chars<'_>) -> Parsed<Section> {
        let mut section = Section::default();
        section.prefix = section.read_affix(chars)?;
        while let Some(c) = chars.next_if(|c| matches!(c, '#' | '0' | ',' | '.')) {
            section.add(c)?;
        }
        section.suffix = section.read_affix(chars)?;
        if section.has_digits { Ok(section) } else { Err("has no digits") }
    }

    fn read_affix(&mut self, chars: &mut Chars<'_>) -> Parsed<String> {
        let mut affix = String::new();
        let mut quoted = false;
        while let Some(c) = chars.next_if(|c| quoted || !matches!(c, '#' | '0' | ',' | '.' | ';')) {
            if c == '\'' && chars.next_if_eq(&'\'').is_none() {
                quoted = !quoted;
                continue;
            }
            if !quoted && matches!(c, '%' | '‰') {
                let scale = if c == '%' { 100.0 } else { 1000.0 };
                if self.scale.replace(scale).is_some() {
                    return Err("has more than one percent or per mille sign");
                }
            }
            affix.push(c);
        }
        if quoted { Err("has an unclosed quote") } else { Ok(affix) }
    }

    fn add(&mut self, c: char) -> Parsed<()> {
        match (c, self.has_point) {
            ('.', false) => self.has_point = true,
            (',', false) => self.group = Some(0),
            ('#' | '0', false) if c == '0' || self.least_whole == 0 => {
                self.least_whole += usize::from(c == '0');
                self.group = self.group.map(|size| size + 1);
            }
            ('#' | '0', true) if c == '#' || self.least_fraction == self.most_fraction => {
                // A pattern that starts `.#` shows its first decimal, as in Java.
                self.least_fraction += usize::from(c == '0' || !self.has_digits);
                self.most_fraction += 1;
            }
            _ => return Err("has a digit or separator out of place"),
        }
        self.has_digits |= matches!(c, '#' | '0');
        Ok(())
    }

    fn affixes(&self) -> (&str, &str) {
        (&self.prefix, &self.suffix)
    }

    fn digits(&self, magnitude: f64) -> String {
        if magnitude.is_infinite() {
            return "Infinity".to_owned();
        }
        let unit = 10_f64.powi(self.most_fraction as i32);
        // From 2^52 up, a double has no fraction left to round.
        let rounded = match magnitude * unit {
            units if units < (1_u64 << 52) as f64 => (units + 0.5).floor() / unit,
            _ => magnitude,
        };
        let decimal = rounded.to_string();
        let (whole, fraction) = decimal.split_once('.').unwrap_or((&decimal, ""));
        let fraction = fraction[..fraction.len().min(self.most_fraction)].trim_end_matches('0');
        let fraction = format!("{fraction:0<0$}", self.least_fraction);
        let least_whole = self.least_whole.max(usize::from(self.least_fraction == 0));
        let whole = format!("{:0>least_whole$}", whole.trim_start_matches('0'));

        let mut text = String::new();
        for (at, digit) in whole.char_indices() {
            if at > 0 && self.group.is_some_and(|size| (whole.len() - at).is_multiple_of(size)) {
                text.push(',');
            }
            text.push(digit);
        }
        if !fraction.is_empty() || (self.has_point && self.most_fraction == 0) {
            text.extend([".", &fraction]);
        }
        text
    }
}
