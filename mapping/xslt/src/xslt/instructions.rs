//! Compiles the content of templates (XSLT 1.0 §5 to §13). It recurses once per
//! nested element, which `parse` has limited.

use super::compiler::{Compiler, Exclusion};
use super::declarations::check_version;
use super::naming::{ComputedName, Named, check_target};
use super::program::{
    Arguments, Body, Branch, Instruction, LiteralAttribute, LiteralElement, Op, Purpose, Selection,
};
use super::sort::SortKey;
use super::source::{Content, Source};
use crate::error::Result;
use crate::name::{Name, XSLT_URI, split};
use crate::xpath::ValueTemplate;
use crate::xpath::syntax::{Expr, Kind, Start};

/// Compiles one element. Instructions that must run before it go into the body.
type Compile<'s> = fn(&mut Compiler<'s>, Source<'s>, &mut Body) -> Result<Op>;

/// The attributes an instruction may have, and how it is compiled.
fn instruction<'s>(name: &str) -> Option<(&'static [&'static str], Compile<'s>)> {
    Some(match name {
        "apply-templates" => (&["select", "mode"], Compiler::apply_templates),
        "attribute" => (&["name", "namespace"], |c, s, _| {
            let name = c.computed_name(s, Named::Attribute)?;
            Ok(Op::Capture(Purpose::Attribute(name), c.body(s)?))
        }),
        "call-template" => (&["name"], Compiler::call_template),
        "choose" => (&[], |c, s, _| c.choose(s)),
        "comment" => (&[], |c, s, _| Ok(Op::Capture(Purpose::Comment, c.body(s)?))),
        "copy" => (&[], |c, s, _| c.body(s).map(Op::Copy)),
        "copy-of" => (&["select"], |c, s, _| c.sole_select(s).map(Op::CopyOf)),
        "element" => (&["name", "namespace"], |c, s, _| {
            Ok(Op::Element(c.computed_name(s, Named::Element)?, c.body(s)?))
        }),
        "for-each" => (&["select"], |c, s, _| c.for_each(s)),
        "if" => (&["test"], |c, s, _| Ok(Op::Choose(vec![c.branch(s)?]))),
        "message" => (&["terminate"], |c, s, _| {
            let terminate = s.flag("terminate")?;
            Ok(Op::Capture(Purpose::Message { terminate }, c.body(s)?))
        }),
        "processing-instruction" => (&["name"], |c, s, _| c.processing_instruction(s)),
        "text" => (&["disable-output-escaping"], |_, s, _| text(s)),
        "value-of" => (&["select", "disable-output-escaping"], |c, s, _| {
            require_escaping(s)?;
            c.sole_select(s).map(Op::ValueOf)
        }),
        "variable" => (&["name", "select"], |c, s, _| c.variable(s)),
        _ => return None,
    })
}

pub(super) fn is_instruction(name: &str) -> bool {
    instruction(name).is_some()
}

impl<'s> Compiler<'s> {
    pub(super) fn template_body(&mut self, source: Source<'s>) -> Result<Body> {
        let (parameters, content) = source.content_led_by("param");
        let mut body = Vec::new();
        for parameter in parameters {
            let name = self.fresh_name(parameter)?;
            let op = Op::Param {
                name: self.parameters.number(name.clone()),
                slot: self.locals.len(),
                default: Box::new(self.binding(parameter)?.0),
            };
            body.push(Instruction { line: parameter.line(), op });
            self.locals.push((Some(name), Kind::Unknown));
        }
        body.append(&mut self.sequence(source, content)?);
        self.locals.clear();
        Ok(body)
    }

    /// Compiles content of `parent`. Its variables go out of scope at the end.
    pub(super) fn sequence(
        &mut self,
        parent: Source<'s>,
        content: Vec<Content<'s>>,
    ) -> Result<Body> {
        let visible = self.locals.len();
        let mut body = Vec::new();
        for item in content {
            let (line, op) = match item {
                Content::Text(text) => (parent.line(), Op::Text(text)),
                Content::Element(source) => (source.line(), self.element(source, &mut body)?),
            };
            body.push(Instruction { line, op });
        }
        self.locals.truncate(visible);
        Ok(body)
    }

    /// The instruction that puts the value of a variable or parameter in the
    /// next free slot, and the type of that value (§11.2).
    pub(super) fn binding(&mut self, source: Source<'s>) -> Result<(Instruction, Kind)> {
        source.allow(&["name", "select"])?;
        let slot = self.locals.len();
        let (kind, op) = if source.optional("select").is_some() {
            let value = self.sole_select(source)?;
            (value.kind(), Op::Bind { slot, value })
        } else if source.content().is_empty() {
            (Kind::String, Op::Bind { slot, value: Expr::Literal(String::new()) })
        } else {
            (Kind::Fragment, Op::Capture(Purpose::Bind { slot }, self.body(source)?))
        };
        Ok((Instruction { line: source.line(), op }, kind))
    }

    fn body(&mut self, source: Source<'s>) -> Result<Body> {
        self.sequence(source, source.content())
    }

    fn element(&mut self, source: Source<'s>, body: &mut Body) -> Result<Op> {
        let Some(name) = source.xsl_name() else { return self.literal(source) };
        let (attributes, compile) = instruction(name).ok_or_else(|| source.misplaced())?;
        source.allow(attributes)?;
        compile(self, source, body)
    }

    fn literal(&mut self, source: Source<'s>) -> Result<Op> {
        let outer = self.exclusions.len();
        self.exclude(source, XSLT_URI)?;
        let op = Op::Literal(self.literal_tag(source)?, self.body(source)?);
        self.exclusions.truncate(outer);
        Ok(op)
    }

    fn literal_tag(&mut self, source: Source<'s>) -> Result<LiteralElement> {
        if self.exclusions.contains(&Exclusion { uri: source.uri(), is_extension: true }) {
            return Err(source.error(
                "is an extension element, and none is supported; use XSLT 1.0 instructions",
            ));
        }
        let mut attributes = Vec::new();
        for (node, setting) in source.settings() {
            match (node.namespace_uri(), node.local_name()) {
                (XSLT_URI, "version") => check_version(setting)?,
                (XSLT_URI, "exclude-result-prefixes" | "extension-element-prefixes") => {}
                (XSLT_URI, _) => return Err(setting.unsupported(node)),
                (uri, _) => attributes.push(LiteralAttribute {
                    name: node.qualified_name().to_owned(),
                    uri: uri.to_owned(),
                    value: self.value_template(setting)?,
                }),
            }
        }
        let namespaces = source.bindings(|_, uri| {
            uri != XSLT_URI && self.exclusions.iter().all(|excluded| excluded.uri != uri)
        });
        Ok(LiteralElement {
            name: source.name().to_owned(),
            uri: source.uri().to_owned(),
            namespaces: self.keep(source, namespaces)?,
            attributes,
        })
    }

    fn computed_name(&mut self, source: Source<'s>, named: Named) -> Result<Box<ComputedName>> {
        let name = self.value_template(source.required("name")?)?;
        let namespace = self.optional_template(source, "namespace")?;
        let known_prefix = name.constant().map(|name| split(name).0);
        let in_scope =
            source.bindings(|prefix, _| known_prefix.is_none_or(|known| known == prefix));
        let computed =
            ComputedName { named, name, namespace, in_scope: self.keep(source, in_scope)? };
        computed.check().map_err(|error| error.at(source.line()))?;
        Ok(Box::new(computed))
    }

    fn processing_instruction(&mut self, source: Source<'s>) -> Result<Op> {
        let name = source.required("name")?;
        let target = self.value_template(name)?;
        target.constant().map_or(Ok(()), check_target).map_err(|error| error.at(name.line))?;
        Ok(Op::Capture(Purpose::Instruction { target }, self.body(source)?))
    }

    fn variable(&mut self, source: Source<'s>) -> Result<Op> {
        let name = self.fresh_name(source)?;
        let (instruction, kind) = self.binding(source)?;
        self.locals.push((Some(name), kind));
        Ok(instruction.op)
    }

    /// The name of a new local, which may not shadow another (§11.5).
    fn fresh_name(&self, source: Source<'s>) -> Result<Name> {
        let setting = source.required("name")?;
        let name = self.name(setting)?;
        if self.locals.iter().any(|local| local.0.as_ref() == Some(&name)) {
            return Err(
                setting.error("is already a variable in this template; choose another name")
            );
        }
        Ok(name)
    }

    fn choose(&mut self, source: Source<'s>) -> Result<Op> {
        let children = source.children()?;
        let mut branches = Vec::new();
        for (index, &child) in children.iter().enumerate() {
            branches.push(match child.xsl_name() {
                Some("when") => child.allow(&["test"]).and_then(|()| self.branch(child))?,
                Some("otherwise") if index + 1 == children.len() => {
                    child.allow(&[])?;
                    Branch { line: child.line(), test: None, body: self.body(child)? }
                }
                _ => return Err(child.misplaced()),
            });
        }
        if branches.iter().all(|branch| branch.test.is_none()) {
            return Err(source.error("has no xsl:when; add one"));
        }
        Ok(Op::Choose(branches))
    }

    fn branch(&mut self, source: Source<'s>) -> Result<Branch> {
        let test = Some(self.expr(source.required("test")?)?);
        Ok(Branch { line: source.line(), test, body: self.body(source)? })
    }

    fn for_each(&mut self, source: Source<'s>) -> Result<Op> {
        source.required("select")?;
        let (sorts, content) = source.content_led_by("sort");
        Ok(Op::ForEach(self.selection(source, sorts)?, self.sequence(source, content)?))
    }

    fn apply_templates(&mut self, source: Source<'s>, body: &mut Body) -> Result<Op> {
        let children = source.children()?.into_iter();
        let (sorts, others) = children.partition(|child| child.xsl_name() == Some("sort"));
        let arguments = self.arguments(others, body)?;
        Ok(Op::Apply {
            selection: self.selection(source, sorts)?,
            mode: self.mode(source)?,
            arguments,
        })
    }

    fn call_template(&mut self, source: Source<'s>, body: &mut Body) -> Result<Op> {
        let name = source.required("name")?;
        let Some(&template) = self.templates.get(&self.name(name)?) else {
            return Err(
                name.error("is not the name of a template; define it or check the spelling")
            );
        };
        Ok(Op::Call { template, arguments: self.arguments(source.children()?, body)? })
    }

    fn arguments(&mut self, children: Vec<Source<'s>>, body: &mut Body) -> Result<Arguments> {
        let visible = self.locals.len();
        let mut names = Vec::new();
        for child in children {
            if child.xsl_name() != Some("with-param") {
                return Err(child.misplaced());
            }
            let setting = child.required("name")?;
            let name = self.parameters.number(self.name(setting)?);
            if names.contains(&name) {
                return Err(setting.error("is passed twice; remove one of the two"));
            }
            names.push(name);
            body.push(self.binding(child)?.0);
            self.locals.push((None, Kind::Unknown));
        }
        let frame_size = self.locals.len();
        self.locals.truncate(visible);
        Ok(Arguments { names, frame_size })
    }

    fn selection(&self, source: Source<'s>, sorts: Vec<Source<'s>>) -> Result<Selection> {
        Ok(Selection {
            nodes: source.optional("select").map(|select| self.node_set(select)).transpose()?,
            order: sorts.into_iter().map(|sort| self.sort_key(sort)).collect::<Result<_>>()?,
        })
    }

    fn sort_key(&self, source: Source<'s>) -> Result<SortKey> {
        source.allow(&["select", "data-type", "order"])?;
        source.require_empty()?;
        let select = source.optional("select").map(|select| self.expr(select)).transpose()?;
        let key = SortKey {
            value: select.unwrap_or(Expr::Path(Start::Context, Vec::new())),
            data_type: self.optional_template(source, "data-type")?,
            order: self.optional_template(source, "order")?,
        };
        key.check().map_err(|error| error.at(source.line()))?;
        Ok(key)
    }

    /// The `select` of an element that has no content.
    fn sole_select(&self, source: Source<'s>) -> Result<Expr> {
        source.require_empty()?;
        self.expr(source.required("select")?)
    }

    fn optional_template(&self, source: Source<'s>, name: &str) -> Result<Option<ValueTemplate>> {
        source.optional(name).map(|setting| self.value_template(setting)).transpose()
    }
}

fn text(source: Source<'_>) -> Result<Op> {
    require_escaping(source)?;
    let pieces = source.content().into_iter().map(|item| match item {
        Content::Text(text) => Ok(text),
        Content::Element(child) => Err(child.misplaced()),
    });
    pieces.collect::<Result<_>>().map(Op::Text)
}

fn require_escaping(source: Source<'_>) -> Result<()> {
    if source.flag("disable-output-escaping")? {
        return Err(source.error(
            "cannot disable output escaping, as the result is a tree; build the markup with \
             xsl:element or xsl:copy-of",
        ));
    }
    Ok(())
}
