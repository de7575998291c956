//! Runs function calls, grouped by the type they return. `calls` has already
//! checked the number of arguments and filled in the optional `.`.

use std::borrow::Cow;
use std::collections::HashSet;

use super::calls::Function;
use super::eval::{Context, Evaluator, into_nodes};
use super::picture::Picture;
use super::strings::{self, round};
use super::syntax::{Expr, Kind, Start};
use crate::error::Result;
use crate::name::words;
use crate::node::{Node, xml_attribute};
use crate::value::Value;

impl<'a> Evaluator<'a, '_> {
    pub(super) fn call(
        &mut self,
        function: Function,
        arguments: &[Expr],
        context: &Context<'a>,
    ) -> Result<Value<'a>> {
        match function.kind() {
            Kind::Nodes => self.node_function(function, arguments, context).map(Value::Nodes),
            Kind::Boolean => {
                self.boolean_function(function, arguments, context).map(Value::Boolean)
            }
            Kind::Number => self.number_function(function, arguments, context).map(Value::Number),
            _ => self.string_function(function, arguments, context).map(Value::String),
        }
    }

    fn node_function(
        &mut self,
        function: Function,
        arguments: &[Expr],
        context: &Context<'a>,
    ) -> Result<Vec<Node<'a>>> {
        if function == Function::Current {
            return Ok(vec![self.current]);
        }
        let wanted = self.value(&arguments[0], context)?;
        let wanted = self.strings_of(wanted)?;
        match function {
            Function::Key(key) => self.with_key(key, &wanted),
            _ => self.with_id(&wanted, context.node),
        }
    }

    fn boolean_function(
        &mut self,
        function: Function,
        arguments: &[Expr],
        context: &Context<'a>,
    ) -> Result<bool> {
        match function {
            Function::True => Ok(true),
            Function::False => Ok(false),
            Function::Boolean => self.boolean(&arguments[0], context),
            Function::Not => self.boolean(&arguments[0], context).map(|truth| !truth),
            Function::Lang => {
                let language = self.string(&arguments[0], context)?;
                self.is_in_language(context.node, &language)
            }
            _ => {
                let text = self.string(&arguments[0], context)?;
                let part = self.string(&arguments[1], context)?;
                Ok(if function == Function::Contains {
                    text.contains(&*part)
                } else {
                    text.starts_with(&*part)
                })
            }
        }
    }

    fn number_function(
        &mut self,
        function: Function,
        arguments: &[Expr],
        context: &Context<'a>,
    ) -> Result<f64> {
        match function {
            Function::Last => Ok(context.size as f64),
            Function::Position => Ok(context.position as f64),
            Function::Count => Ok(self.nodes(&arguments[0], context)?.len() as f64),
            Function::StringLength => {
                Ok(self.string(&arguments[0], context)?.chars().count() as f64)
            }
            Function::Sum => self
                .nodes(&arguments[0], context)?
                .into_iter()
                .try_fold(0.0, |sum, node| Ok(sum + self.number_value(node)?)),
            Function::Floor => self.number(&arguments[0], context).map(f64::floor),
            Function::Ceiling => self.number(&arguments[0], context).map(f64::ceil),
            Function::Round => self.number(&arguments[0], context).map(round),
            _ => self.number(&arguments[0], context),
        }
    }

    fn string_function(
        &mut self,
        function: Function,
        arguments: &[Expr],
        context: &Context<'a>,
    ) -> Result<Cow<'a, str>> {
        match function {
            Function::LocalName
            | Function::Name
            | Function::NamespaceUri
            | Function::GenerateId => self.name_function(function, &arguments[0], context),
            Function::Concat => self.concat(arguments, context).map(Cow::Owned),
            Function::FormatNumber => self.format_number(arguments, context),
            _ => {
                let text = self.leading(&arguments[0], context)?;
                let text = self.string_of(text)?;
                self.edit(function, text, &arguments[1..], context)
            }
        }
    }

    /// The functions that make a string out of their first argument, `text`.
    fn edit(
        &mut self,
        function: Function,
        text: Cow<'a, str>,
        others: &[Expr],
        context: &Context<'a>,
    ) -> Result<Cow<'a, str>> {
        let kept = match function {
            Function::NormalizeSpace => {
                self.budget.step(text.len() / 8)?;
                return self.owned(strings::normalize_space(&text));
            }
            Function::Translate => {
                let from = self.string(&others[0], context)?;
                let to = self.string(&others[1], context)?;
                return strings::translate(&text, &from, &to, self.budget).map(Cow::Owned);
            }
            Function::Substring => {
                let start = self.number(&others[0], context)?;
                let length = others.get(1).map(|expr| self.number(expr, context)).transpose()?;
                self.budget.read(text.len())?;
                strings::substring(&text, start, length)
            }
            Function::SubstringBefore | Function::SubstringAfter => {
                let mark = self.string(&others[0], context)?;
                self.budget.read(text.len())?;
                match text.find(&*mark) {
                    Some(at) if function == Function::SubstringBefore => 0..at,
                    Some(at) => at + mark.len()..text.len(),
                    None => 0..0,
                }
            }
            _ => return Ok(text),
        };
        match text {
            Cow::Borrowed(text) => Ok(Cow::Borrowed(&text[kept])),
            Cow::Owned(text) => self.owned(text[kept].to_owned()),
        }
    }

    fn name_function(
        &mut self,
        function: Function,
        nodes: &Expr,
        context: &Context<'a>,
    ) -> Result<Cow<'a, str>> {
        let first = match nodes {
            // `*[local-name() = 'x']` is common enough to spare it a node-set per element.
            Expr::Path(Start::Context, steps) if steps.is_empty() => Some(context.node),
            _ => into_nodes(self.leading(nodes, context)?)?.first().copied(),
        };
        let Some(node) = first else { return Ok("".into()) };
        let name = match function {
            Function::LocalName => node.local_name(),
            Function::NamespaceUri => node.namespace_uri(),
            Function::Name => node.qualified_name(),
            _ => {
                self.budget.step(4)?;
                self.gap.note_whole_document();
                let (id, kind, offset) = node.order();
                return self.owned(format!("id{id}k{kind}n{offset}"));
            }
        };
        self.budget.read(name.len())?;
        Ok(name.into())
    }

    fn format_number(&mut self, arguments: &[Expr], context: &Context<'a>) -> Result<Cow<'a, str>> {
        let number = self.number(&arguments[0], context)?;
        let picture = self.string(&arguments[1], context)?;
        let text = Picture::parse(&picture)?.format(number);
        self.budget.step(16 + (picture.len() + text.len()) / 4)?;
        self.owned(text)
    }

    fn with_key(&mut self, key: usize, values: &[Cow<'_, str>]) -> Result<Vec<Node<'a>>> {
        let mut nodes = Vec::new();
        for value in values {
            if let Some(found) = self.keys.get(key).and_then(|index| index.get(&**value)) {
                self.budget.allocate(size_of_val(found.as_slice()))?;
                nodes.extend_from_slice(found);
            }
        }
        self.in_document_order(nodes)
    }

    /// Without a DTD, only `xml:id` makes an ID.
    fn with_id(&mut self, lists: &[Cow<'_, str>], anywhere: Node<'a>) -> Result<Vec<Node<'a>>> {
        self.gap.note_whole_document();
        let mut wanted = HashSet::new();
        for id in lists.iter().flat_map(|list| words(list)) {
            self.budget.step(2)?;
            self.budget.allocate(size_of::<&str>())?;
            wanted.insert(id);
        }
        let mut nodes = Vec::new();
        for element in anywhere.root().descendants() {
            self.budget.step(1 + element.attributes().len())?;
            let Some(id) = xml_attribute(element, "id") else { continue };
            self.budget.read(id.len())?;
            if wanted.remove(id.trim_matches(' ')) {
                self.budget.allocate(size_of::<Node>())?;
                nodes.push(Node::Tree(element));
            }
        }
        Ok(nodes)
    }

    fn is_in_language(&mut self, node: Node<'a>, wanted: &str) -> Result<bool> {
        for element in node.anchor().ancestors() {
            self.budget.step(1 + element.attributes().len())?;
            if let Some(language) = xml_attribute(element, "lang") {
                return Ok(language.split_at_checked(wanted.len()).is_some_and(|(start, rest)| {
                    start.eq_ignore_ascii_case(wanted) && (rest.is_empty() || rest.starts_with('-'))
                }));
            }
        }
        Ok(false)
    }
}
