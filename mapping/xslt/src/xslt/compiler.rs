//! What is in scope while a stylesheet is compiled, and the compiling of
//! attribute values against it.

use std::cell::RefCell;
use std::collections::HashMap;

use super::instructions::is_instruction;
use super::pattern::Pattern;
use super::source::{Setting, Source};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::name::{Name, XSLT_URI, is_space, undeclared_prefix, words};
use crate::output::Binding;
use crate::xpath::ValueTemplate;
use crate::xpath::parser::parse;
use crate::xpath::scope::Scope;
use crate::xpath::syntax::{Expr, Kind, Slot};

#[derive(Default)]
pub(super) struct Compiler<'s> {
    pub(super) templates: HashMap<Name, usize>,
    pub(super) globals: HashMap<Name, usize>,
    pub(super) keys: Numbering,
    pub(super) modes: Numbering,
    pub(super) parameters: Numbering,
    /// The visible locals, by slot. The values of `xsl:with-param` have no name.
    pub(super) locals: Vec<(Option<Name>, Kind)>,
    /// The globals that expressions have named since this was last emptied.
    pub(super) globals_named: RefCell<Vec<usize>>,
    /// The namespaces that literal result elements leave out.
    pub(super) exclusions: Vec<Exclusion<'s>>,
    /// For copies of namespaces, the one thing that can far outgrow the source.
    copies: Budget,
}

/// Gives each distinct name a number, counting from 0.
#[derive(Default)]
pub(super) struct Numbering(HashMap<Name, usize>);

#[derive(PartialEq)]
pub(super) struct Exclusion<'s> {
    pub(super) uri: &'s str,
    pub(super) is_extension: bool,
}

/// Where an expression stands, which limits what it may use (XSLT 1.0 §5.3, §12.2, §12.4).
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    Body,
    TemplateMatch,
    KeyMatch,
    KeyUse,
}

impl<'s> Compiler<'s> {
    pub(super) fn expr(&self, setting: Setting<'s>) -> Result<Expr> {
        self.expr_at(Place::Body, setting)
    }

    pub(super) fn expr_at(&self, place: Place, setting: Setting<'s>) -> Result<Expr> {
        parse(setting.text, &self.scope(place, setting)).map_err(|error| error.at(setting.line))
    }

    pub(super) fn node_set(&self, setting: Setting<'s>) -> Result<Expr> {
        let expr = self.expr(setting)?;
        expr.require_nodes(setting.owner.name()).map_err(|error| error.at(setting.line))?;
        Ok(expr)
    }

    pub(super) fn patterns(&self, place: Place, setting: Setting<'s>) -> Result<Vec<Pattern>> {
        Pattern::alternatives(self.expr_at(place, setting)?)
            .map_err(|complaint| setting.error(complaint))
    }

    pub(super) fn value_template(&self, setting: Setting<'s>) -> Result<ValueTemplate> {
        ValueTemplate::parse(setting.text, &self.scope(Place::Body, setting))
            .map_err(|error| error.at(setting.line))
    }

    pub(super) fn name(&self, setting: Setting<'s>) -> Result<Name> {
        let scope = self.scope(Place::Body, setting);
        scope.resolve(setting.text.trim_matches(is_space)).map_err(|error| error.at(setting.line))
    }

    /// The number of the element's `mode`. Named modes follow the default one.
    pub(super) fn mode(&mut self, source: Source<'s>) -> Result<usize> {
        let name = source.optional("mode").map(|mode| self.name(mode)).transpose()?;
        Ok(name.map_or(super::program::DEFAULT_MODE, |name| self.modes.number(name) + 1))
    }

    /// Takes on the element's lists of excluded and extension prefixes, which
    /// are attributes in the namespace `uri` (XSLT 1.0 §7.1.1, §14.1).
    pub(super) fn exclude(&mut self, source: Source<'s>, uri: &str) -> Result<()> {
        for (name, is_extension) in
            [("exclude-result-prefixes", false), ("extension-element-prefixes", true)]
        {
            let Some(list) = source.setting_in(uri, name) else { continue };
            for prefix in words(list.text) {
                let uri = source.namespace(if prefix == "#default" { "" } else { prefix });
                let uri = uri.ok_or_else(|| undeclared_prefix(prefix).at(list.line))?;
                let exclusion = Exclusion { uri, is_extension };
                if !self.exclusions.contains(&exclusion) {
                    self.exclusions.push(exclusion);
                }
            }
        }
        Ok(())
    }

    /// Accounts for `bindings` copied from `source`.
    pub(super) fn keep(
        &mut self,
        source: Source<'s>,
        bindings: Vec<Binding>,
    ) -> Result<Vec<Binding>> {
        let text: usize =
            bindings.iter().map(|binding| binding.prefix.len() + binding.uri.len()).sum();
        let comparisons = source.element.namespaces().len() * self.exclusions.len();
        let paid = self.copies.allocate(text + size_of_val(bindings.as_slice()));
        paid.and(self.copies.step(comparisons / 8)).map(|()| bindings).map_err(|_| {
            let message = "the stylesheet has too many namespaces in scope for its size; \
                           remove unused declarations";
            Error::new(message).at(source.line())
        })
    }

    fn scope(&self, place: Place, setting: Setting<'s>) -> ElementScope<'_, 's> {
        ElementScope { compiler: self, source: setting.owner, place }
    }
}

impl Numbering {
    pub(super) fn number(&mut self, name: Name) -> usize {
        let next = self.0.len();
        *self.0.entry(name).or_insert(next)
    }

    pub(super) fn count(&self) -> usize {
        self.0.len()
    }
}

struct ElementScope<'c, 's> {
    compiler: &'c Compiler<'s>,
    source: Source<'s>,
    place: Place,
}

impl Scope for ElementScope<'_, '_> {
    fn declared_namespace(&self, prefix: &str) -> Option<&str> {
        self.source.namespace(prefix)
    }

    fn variable(&self, name: &Name) -> Option<(Slot, Kind)> {
        if self.place != Place::Body {
            return None;
        }
        let Compiler { locals, globals, globals_named, .. } = self.compiler;
        if let Some(slot) = locals.iter().position(|local| local.0.as_ref() == Some(name)) {
            return Some((Slot::Local(slot), locals[slot].1));
        }
        let number = *globals.get(name)?;
        globals_named.borrow_mut().push(number);
        Some((Slot::Global(number), Kind::Unknown))
    }

    fn key(&self, name: &Name) -> Option<usize> {
        let allowed = matches!(self.place, Place::Body | Place::TemplateMatch);
        self.compiler.keys.0.get(name).copied().filter(|_| allowed)
    }

    fn has_instruction(&self, name: &Name) -> bool {
        name.uri == XSLT_URI && is_instruction(&name.local)
    }

    fn is_pattern(&self) -> bool {
        matches!(self.place, Place::TemplateMatch | Place::KeyMatch)
    }
}
