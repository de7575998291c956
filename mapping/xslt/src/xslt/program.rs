//! The compiled form of a stylesheet. Templates, modes, keys, parameters and
//! variables are referred to by number.

use super::naming::ComputedName;
use super::pattern::Pattern;
use super::sort::SortKey;
use crate::output::Binding;
use crate::xpath::ValueTemplate;
use crate::xpath::syntax::{Expr, NodeTest};

pub(super) const DEFAULT_MODE: usize = 0;

#[derive(Debug, Default)]
pub(super) struct Program {
    pub(super) templates: Vec<Body>,
    /// The rules of each mode, best first.
    pub(super) modes: Vec<Vec<Rule>>,
    /// For each global variable, an instruction that binds its value to slot 0.
    pub(super) globals: Vec<Instruction>,
    /// The globals, each after those it names.
    pub(super) global_order: Vec<usize>,
    pub(super) keys: Vec<Key>,
    /// Best first.
    pub(super) space_rules: Vec<SpaceRule>,
}

/// One alternative of a template's `match`.
#[derive(Debug)]
pub(super) struct Rule {
    pub(super) pattern: Pattern,
    pub(super) priority: f64,
    pub(super) template: usize,
}

/// One `xsl:key`. Several may share a name, and so a number.
#[derive(Debug)]
pub(super) struct Key {
    pub(super) line: u32,
    pub(super) number: usize,
    pub(super) patterns: Vec<Pattern>,
    pub(super) value: Expr,
}

#[derive(Debug)]
pub(super) struct SpaceRule {
    pub(super) test: NodeTest,
    pub(super) strip: bool,
}

pub(super) type Body = Vec<Instruction>;

#[derive(Debug)]
pub(super) struct Instruction {
    pub(super) line: u32,
    pub(super) op: Op,
}

#[derive(Debug)]
pub(super) enum Op {
    Text(String),
    ValueOf(Expr),
    CopyOf(Expr),
    Copy(Body),
    Literal(LiteralElement, Body),
    Element(Box<ComputedName>, Body),
    /// Runs the body into a tree of its own, then uses that.
    Capture(Purpose, Body),
    Bind {
        slot: usize,
        value: Expr,
    },
    /// Binds the caller's argument of this name, or else runs `default`.
    Param {
        name: usize,
        slot: usize,
        default: Box<Instruction>,
    },
    /// Also `xsl:if`, as a choice of one.
    Choose(Vec<Branch>),
    ForEach(Selection, Body),
    Apply {
        selection: Selection,
        mode: usize,
        arguments: Arguments,
    },
    Call {
        template: usize,
        arguments: Arguments,
    },
}

#[derive(Debug)]
pub(super) enum Purpose {
    Bind { slot: usize },
    Attribute(Box<ComputedName>),
    Comment,
    Instruction { target: ValueTemplate },
    Message { terminate: bool },
}

#[derive(Debug)]
pub(super) struct LiteralElement {
    pub(super) name: String,
    pub(super) uri: String,
    pub(super) namespaces: Vec<Binding>,
    pub(super) attributes: Vec<LiteralAttribute>,
}

#[derive(Debug)]
pub(super) struct LiteralAttribute {
    pub(super) name: String,
    pub(super) uri: String,
    pub(super) value: ValueTemplate,
}

#[derive(Debug)]
pub(super) struct Branch {
    pub(super) line: u32,
    /// `None` for `xsl:otherwise`.
    pub(super) test: Option<Expr>,
    pub(super) body: Body,
}

#[derive(Debug)]
pub(super) struct Selection {
    /// `None` selects the children.
    pub(super) nodes: Option<Expr>,
    pub(super) order: Vec<SortKey>,
}

/// The `xsl:with-param`s of a call. The instructions before the call bind their
/// values as the last locals of the caller's frame.
#[derive(Debug)]
pub(super) struct Arguments {
    pub(super) names: Vec<usize>,
    /// The size of the caller's frame, these values included.
    pub(super) frame_size: usize,
}
