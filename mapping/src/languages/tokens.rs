//! Cuts a query into tokens as its server does, so that no text or comment is taken for code.

use super::Language;

/// A query with more tokens, or with brackets nested deeper, is not parsed.
const MOST_TOKENS: usize = 2048;
const DEEPEST: usize = 40;
const LONG_MARKS: [&str; 9] = ["<=", ">=", "<>", "!=", "==", "=~", "!~", "::", "||"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// A keyword or a name.
    Word,
    QuotedName,
    Text,
    /// With any unit, as in `5m`.
    Number,
    Regex,
    Mark,
    /// A quote or comment that does not end, or something that servers read in different ways.
    Unreadable,
}

#[derive(Clone, Copy)]
pub(super) struct Token<'t> {
    pub(super) kind: Kind,
    pub(super) text: &'t str,
    start: usize,
}

pub(super) struct Tokens<'t> {
    text: &'t str,
    language: Language,
    at: usize,
    previous: Option<Token<'t>>,
    /// In PromQL, a colon is part of a name, except between square brackets.
    is_in_brackets: bool,
}

/// Steps through a query's tokens, for a parser.
pub(super) struct Cursor<'t> {
    tokens: Vec<Token<'t>>,
    at: usize,
    depth: usize,
}

impl Token<'_> {
    /// Whether it is this mark, or this word in any letter case.
    pub(super) fn is(&self, text: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Mark) && self.text.eq_ignore_ascii_case(text)
    }
}

impl<'t> Tokens<'t> {
    pub(super) fn new(text: &'t str, language: Language) -> Self {
        Self { text, language, at: 0, previous: None, is_in_brackets: false }
    }

    /// The length of the comment that `rest` starts with, if it does. It is 0 for an unreadable one.
    fn comment(&self, rest: &str) -> Option<usize> {
        let is_sql = self.language != Language::PromQl;
        if rest.starts_with(if is_sql { "--" } else { "#" }) {
            // Servers disagree on whether a lone carriage return ends it.
            let length = rest.find(['\n', '\r']).unwrap_or(rest.len());
            let is_lone = rest[length..].starts_with('\r') && !rest[length..].starts_with("\r\n");
            return Some(if is_lone { 0 } else { length });
        }
        let inside = rest.strip_prefix("/*").filter(|_| is_sql)?;
        // They also disagree on whether comments nest.
        let end = inside.find("*/").filter(|&end| !inside[..=end].contains("/*"));
        Some(end.filter(|_| !self.follows(&["=~", "!~"])).map_or(0, |end| end + 4))
    }

    fn follows(&self, any: &[&str]) -> bool {
        self.previous.is_some_and(|token| any.iter().any(|it| token.is(it)))
    }

    /// The kind and length of the token that `rest` starts with.
    fn measure(&self, rest: &str) -> Option<(Kind, usize)> {
        let is_promql = self.language == Language::PromQl;
        let has_colons = is_promql && !self.is_in_brackets;
        let is_in_word = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == ':' && has_colons;
        let starts_operand = ["=~", "!~", "select", "from", "by", ",", "(", "."];
        Some(match rest.chars().next()? {
            '`' if is_promql => (Kind::Text, rest[1..].find('`')? + 2),
            '\'' => (Kind::Text, quoted_length(rest)?),
            '"' if is_promql => (Kind::Text, quoted_length(rest)?),
            '"' => (Kind::QuotedName, quoted_length(rest)?),
            '`' if self.language == Language::ClickHouse => {
                (Kind::QuotedName, quoted_length(rest)?)
            }
            '/' if self.language == Language::InfluxQl && self.follows(&starts_operand) => {
                let mut slashes = rest.match_indices('/').skip(1);
                (Kind::Regex, slashes.find(|(at, _)| !rest[..*at].ends_with('\\'))?.0 + 1)
            }
            // These may start a comment or a text.
            '#' | '$' if self.language == Language::ClickHouse => return None,
            '0'..='9' => (Kind::Number, number_length(rest)),
            '.' if rest[1..].starts_with(|c: char| c.is_ascii_digit()) => {
                (Kind::Number, number_length(rest))
            }
            c if is_in_word(c) => (Kind::Word, rest.find(|c| !is_in_word(c)).unwrap_or(rest.len())),
            c if c.is_ascii_punctuation() => {
                (Kind::Mark, 1 + usize::from(LONG_MARKS.iter().any(|mark| rest.starts_with(mark))))
            }
            _ => return None,
        })
    }
}

impl<'t> Iterator for Tokens<'t> {
    type Item = Token<'t>;

    fn next(&mut self) -> Option<Token<'t>> {
        let (rest, measured) = loop {
            let rest = self.text[self.at..].trim_ascii_start();
            self.at = self.text.len() - rest.len();
            match self.comment(rest) {
                _ if rest.is_empty() => return None,
                Some(0) => break (rest, None),
                Some(length) => self.at += length,
                None => break (rest, self.measure(rest)),
            }
        };
        let (kind, length) = measured.unwrap_or((Kind::Unreadable, rest.len()));
        let token = Token { kind, text: &rest[..length], start: self.at };
        self.at += length;
        self.previous = Some(token);
        self.is_in_brackets = token.is("[") || self.is_in_brackets && !token.is("]");
        Some(token)
    }
}

/// The length of the quoted text that `rest` starts with, if it ends.
fn quoted_length(rest: &str) -> Option<usize> {
    let bytes = rest.as_bytes();
    let mut at = 1;
    loop {
        match *bytes.get(at)? {
            b'\\' => at += 2,
            quote if quote == bytes[0] => return Some(at + 1),
            _ => at += 1,
        }
    }
}

fn number_length(rest: &str) -> usize {
    let is_after_exponent = |at: usize| {
        let mantissa = rest[..at].strip_suffix(['e', 'E']);
        mantissa.is_some_and(|it| it.parse::<f64>().is_ok())
    };
    let is_in_number = |&(at, c): &(usize, char)| {
        c.is_ascii_alphanumeric() || c == '.' || "+-".contains(c) && is_after_exponent(at)
    };
    rest.char_indices().find(|it| !is_in_number(it)).map_or(rest.len(), |(at, _)| at)
}

impl<'t> Cursor<'t> {
    pub(super) fn new(text: &'t str, language: Language) -> Option<Self> {
        let tokens: Vec<_> = Tokens::new(text, language).take(MOST_TOKENS + 1).collect();
        (tokens.len() <= MOST_TOKENS).then_some(Self { tokens, at: 0, depth: 0 })
    }

    pub(super) fn peek(&self) -> Option<Token<'t>> {
        self.tokens.get(self.at).copied()
    }

    pub(super) fn advance(&mut self) -> Option<Token<'t>> {
        let token = self.peek()?;
        self.at += 1;
        Some(token)
    }

    /// Passes over the next tokens if they are these `words`, which spaces separate.
    pub(super) fn take(&mut self, words: &str) -> bool {
        let mut rest = self.tokens[self.at..].iter();
        let is_there = words.split(' ').all(|word| rest.next().is_some_and(|it| it.is(word)));
        if is_there {
            self.at += words.split(' ').count();
        }
        is_there
    }

    /// Passes over the first of `choices` that comes next, and says which it was.
    pub(super) fn take_any(&mut self, choices: &[&'static str]) -> Option<&'static str> {
        choices.iter().copied().find(|choice| self.take(choice))
    }

    pub(super) fn expect(&mut self, words: &str) -> Option<()> {
        self.take(words).then_some(())
    }

    /// The text of the next token, which is passed over if it is of one of these `kinds`.
    pub(super) fn take_kind(&mut self, kinds: &[Kind]) -> Option<&'t str> {
        self.peek().filter(|token| kinds.contains(&token.kind))?;
        Some(self.advance()?.text)
    }

    /// Parses the items of a list, up to and with its `closing` mark.
    pub(super) fn list<T>(
        &mut self,
        closing: &str,
        mut item: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        let mut items = Vec::new();
        while !self.take(closing) {
            items.push(item(self)?);
            if !self.take(",") {
                return self.expect(closing).map(|()| items);
            }
        }
        Some(items)
    }

    /// Parses something that may contain itself.
    pub(super) fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        self.depth += 1;
        let parsed = (self.depth <= DEEPEST).then(|| parse(self)).flatten();
        self.depth -= 1;
        parsed
    }

    /// Where the next token starts in the query.
    pub(super) fn start(&self) -> usize {
        self.peek().map_or_else(|| self.end(), |token| token.start)
    }

    /// Where the latest token ends.
    pub(super) fn end(&self) -> usize {
        self.tokens[..self.at].last().map_or(0, |token| token.start + token.text.len())
    }
}
