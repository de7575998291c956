//! Compiles the top level of a stylesheet (XSLT 1.0 §2). Names are collected
//! first, since anything may refer to what is declared after it.

use super::compiler::{Compiler, Place};
use super::pattern::{Pattern, test_priority};
use super::program::{Key, Program, Rule, SpaceRule};
use super::source::{Content, Setting, Source};
use crate::error::{Error, Result};
use crate::name::{XSLT_URI, words};
use crate::value::string_to_number;

const OUTPUT_ATTRIBUTES: [&str; 10] = [
    "method",
    "version",
    "encoding",
    "omit-xml-declaration",
    "standalone",
    "doctype-public",
    "doctype-system",
    "cdata-section-elements",
    "indent",
    "media-type",
];

pub(super) fn compile(document: &roxmltree::Document<'_>) -> Result<Program> {
    let line_ends: Vec<_> =
        document.input_text().match_indices('\n').map(|found| found.0).collect();
    let root = Source::new(document.root_element(), &line_ends);
    let mut top = TopLevel::default();
    match root.xsl_name() {
        Some("stylesheet" | "transform") => top.stylesheet(root)?,
        None if root.setting_in(XSLT_URI, "version").is_some() => top.simplified(root)?,
        _ => {
            return Err(root.error(&format!(
                "does not start a stylesheet; use xsl:stylesheet, or add xsl:version=\"1.0\", \
                 with xmlns:xsl=\"{XSLT_URI}\""
            )));
        }
    }
    top.finish()
}

pub(super) fn check_version(version: Setting<'_>) -> Result<()> {
    if string_to_number(version.text) == 1.0 {
        return Ok(());
    }
    Err(version.error("is not a supported version of XSLT; write version=\"1.0\""))
}

#[derive(Default)]
struct TopLevel<'s> {
    compiler: Compiler<'s>,
    program: Program,
    /// Each rule with its mode, in stylesheet order.
    rules: Vec<(usize, Rule)>,
    /// For each global, the globals it names.
    dependencies: Vec<Vec<usize>>,
}

impl<'s> TopLevel<'s> {
    fn stylesheet(&mut self, root: Source<'s>) -> Result<()> {
        root.allow(&["version", "id", "exclude-result-prefixes", "extension-element-prefixes"])?;
        check_version(root.required("version")?)?;
        self.compiler.exclude(root, "")?;
        let children = root.children()?;
        self.collect_names(&children)?;
        children.into_iter().try_for_each(|child| self.declaration(child))
    }

    /// A literal result element standing for a template that matches `/` (§2.3).
    fn simplified(&mut self, root: Source<'s>) -> Result<()> {
        let rule = Rule { pattern: Pattern::root(), priority: 0.0, template: 0 };
        self.rules.push((super::program::DEFAULT_MODE, rule));
        self.program.templates.push(self.compiler.sequence(root, vec![Content::Element(root)])?);
        Ok(())
    }

    fn collect_names(&mut self, children: &[Source<'s>]) -> Result<()> {
        let compiler = &mut self.compiler;
        let mut templates = 0;
        for child in children {
            let kind = child.xsl_name();
            templates += usize::from(kind == Some("template"));
            let Some(setting) = child.optional("name") else { continue };
            let earlier = match kind {
                Some("template") => {
                    compiler.templates.insert(compiler.name(setting)?, templates - 1)
                }
                Some("variable" | "param") => {
                    compiler.globals.insert(compiler.name(setting)?, compiler.globals.len())
                }
                Some("key") => {
                    compiler.keys.number(compiler.name(setting)?);
                    None
                }
                _ => None,
            };
            if earlier.is_some() {
                return Err(setting.error("is declared twice; rename or remove one of the two"));
            }
        }
        Ok(())
    }

    fn declaration(&mut self, source: Source<'s>) -> Result<()> {
        match source.xsl_name() {
            Some("template") => self.template(source),
            Some("variable" | "param") => self.global(source),
            Some("key") => self.key(source),
            Some("strip-space") => self.space_rules(source, true),
            Some("preserve-space") => self.space_rules(source, false),
            Some("output") => source.allow(&OUTPUT_ATTRIBUTES).and(source.require_empty()),
            // Elements in other namespaces are the author's own data (§2.2).
            None if !source.uri().is_empty() => Ok(()),
            _ => Err(source.misplaced()),
        }
    }

    fn template(&mut self, source: Source<'s>) -> Result<()> {
        source.allow(&["match", "name", "priority", "mode"])?;
        if let Some(pattern) = source.optional("match") {
            let mode = self.compiler.mode(source)?;
            let priority = source.optional("priority").map(priority).transpose()?;
            for pattern in self.compiler.patterns(Place::TemplateMatch, pattern)? {
                let priority = priority.unwrap_or(pattern.default_priority());
                let template = self.program.templates.len();
                self.rules.push((mode, Rule { pattern, priority, template }));
            }
        } else if source.optional("name").is_none() || source.optional("mode").is_some() {
            source.required("match")?;
        }
        self.program.templates.push(self.compiler.template_body(source)?);
        Ok(())
    }

    fn global(&mut self, source: Source<'s>) -> Result<()> {
        source.required("name")?;
        self.compiler.globals_named.take();
        self.program.globals.push(self.compiler.binding(source)?.0);
        self.dependencies.push(self.compiler.globals_named.take());
        Ok(())
    }

    fn key(&mut self, source: Source<'s>) -> Result<()> {
        source.allow(&["name", "match", "use"])?;
        source.require_empty()?;
        let name = self.compiler.name(source.required("name")?)?;
        self.program.keys.push(Key {
            line: source.line(),
            number: self.compiler.keys.number(name),
            patterns: self.compiler.patterns(Place::KeyMatch, source.required("match")?)?,
            value: self.compiler.expr_at(Place::KeyUse, source.required("use")?)?,
        });
        Ok(())
    }

    fn space_rules(&mut self, source: Source<'s>, strip: bool) -> Result<()> {
        source.allow(&["elements"])?;
        source.require_empty()?;
        let list = source.required("elements")?;
        for text in words(list.text) {
            let word = Setting { text, ..list };
            let test = Pattern::name_test(self.compiler.expr(word)?)
                .ok_or_else(|| word.error("is not a name test; write `name`, `prefix:*` or `*`"))?;
            self.program.space_rules.push(SpaceRule { test, strip });
        }
        Ok(())
    }

    /// Puts the rules best first. Of equals, the last in the stylesheet wins (§5.5).
    fn finish(self) -> Result<Program> {
        let mut program = self.program;
        program.global_order = dependency_order(&self.dependencies)
            .map_err(|global| circular_global().at(program.globals[global].line))?;
        program.modes.resize_with(self.compiler.modes.count() + 1, Vec::new);
        for (mode, rule) in self.rules.into_iter().rev() {
            program.modes[mode].push(rule);
        }
        for rules in &mut program.modes {
            rules.sort_by(|a, b| b.priority.total_cmp(&a.priority));
        }
        program.space_rules.reverse();
        program
            .space_rules
            .sort_by(|a, b| test_priority(&b.test).total_cmp(&test_priority(&a.test)));
        Ok(program)
    }
}

fn priority(setting: Setting<'_>) -> Result<f64> {
    match string_to_number(setting.text) {
        number if number.is_nan() => Err(setting.error("is not a priority; write a number")),
        // Adding zero makes -0 sort with 0.
        number => Ok(number + 0.0),
    }
}

pub(super) fn circular_global() -> Error {
    Error::new("this global variable is defined in terms of itself; break the cycle")
}

/// Each index after those it depends on, or else an index on a cycle.
fn dependency_order(dependencies: &[Vec<usize>]) -> std::result::Result<Vec<usize>, usize> {
    let mut order = Vec::new();
    let mut entered = vec![false; dependencies.len()];
    let mut placed = entered.clone();
    let mut pending: Vec<_> = (0..dependencies.len()).rev().map(|index| (index, false)).collect();
    while let Some((index, ready)) = pending.pop() {
        if ready {
            placed[index] = true;
            order.push(index);
        } else if !entered[index] {
            entered[index] = true;
            pending.push((index, true));
            pending.extend(dependencies[index].iter().map(|&needed| (needed, false)));
        } else if !placed[index] {
            return Err(index);
        }
    }
    Ok(order)
}
