//! The functions that exist (XPath 1.0 §4, XSLT 1.0 §12 and §15), and the checks
//! a call must pass to compile.

use super::picture::Picture;
use super::scope::Scope;
use super::syntax::{Expr, Kind, Start};
use crate::error::{Error, Result, excerpt};
use crate::name::{Name, XSLT_URI};

/// A function that is left for the evaluator to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Function {
    Boolean,
    Ceiling,
    Concat,
    Contains,
    Count,
    Current,
    False,
    Floor,
    FormatNumber,
    GenerateId,
    Id,
    /// With the key's number in place of the first argument.
    Key(usize),
    Lang,
    Last,
    LocalName,
    Name,
    NamespaceUri,
    NormalizeSpace,
    Not,
    Number,
    Position,
    Round,
    StartsWith,
    String,
    StringLength,
    Substring,
    SubstringAfter,
    SubstringBefore,
    Sum,
    Translate,
    True,
}

impl Function {
    pub(super) fn kind(self) -> Kind {
        use Function::*;
        match self {
            Current | Id | Key(_) => Kind::Nodes,
            Boolean | Contains | False | Lang | Not | StartsWith | True => Kind::Boolean,
            Ceiling | Count | Floor | Last | Number | Position | Round | StringLength | Sum => {
                Kind::Number
            }
            Concat | FormatNumber | GenerateId | LocalName | Name | NamespaceUri
            | NormalizeSpace | String | Substring | SubstringAfter | SubstringBefore
            | Translate => Kind::String,
        }
    }
}

/// What a function's name stands for. All but `Run` are settled when compiling.
enum Meaning {
    Run(Function),
    Key,
    ElementAvailable,
    FunctionAvailable,
    SystemProperty,
    UnparsedEntityUri,
}

/// The meaning, and the least and most arguments.
fn signature(name: &str) -> Option<(Meaning, usize, usize)> {
    use Meaning::Run;
    Some(match name {
        "boolean" => (Run(Function::Boolean), 1, 1),
        "ceiling" => (Run(Function::Ceiling), 1, 1),
        "concat" => (Run(Function::Concat), 2, usize::MAX),
        "contains" => (Run(Function::Contains), 2, 2),
        "count" => (Run(Function::Count), 1, 1),
        "current" => (Run(Function::Current), 0, 0),
        "element-available" => (Meaning::ElementAvailable, 1, 1),
        "false" => (Run(Function::False), 0, 0),
        "floor" => (Run(Function::Floor), 1, 1),
        "format-number" => (Run(Function::FormatNumber), 2, 2),
        "function-available" => (Meaning::FunctionAvailable, 1, 1),
        "generate-id" => (Run(Function::GenerateId), 0, 1),
        "id" => (Run(Function::Id), 1, 1),
        "key" => (Meaning::Key, 2, 2),
        "lang" => (Run(Function::Lang), 1, 1),
        "last" => (Run(Function::Last), 0, 0),
        "local-name" => (Run(Function::LocalName), 0, 1),
        "name" => (Run(Function::Name), 0, 1),
        "namespace-uri" => (Run(Function::NamespaceUri), 0, 1),
        "normalize-space" => (Run(Function::NormalizeSpace), 0, 1),
        "not" => (Run(Function::Not), 1, 1),
        "number" => (Run(Function::Number), 0, 1),
        "position" => (Run(Function::Position), 0, 0),
        "round" => (Run(Function::Round), 1, 1),
        "starts-with" => (Run(Function::StartsWith), 2, 2),
        "string" => (Run(Function::String), 0, 1),
        "string-length" => (Run(Function::StringLength), 0, 1),
        "substring" => (Run(Function::Substring), 2, 3),
        "substring-after" => (Run(Function::SubstringAfter), 2, 2),
        "substring-before" => (Run(Function::SubstringBefore), 2, 2),
        "sum" => (Run(Function::Sum), 1, 1),
        "system-property" => (Meaning::SystemProperty, 1, 1),
        "translate" => (Run(Function::Translate), 3, 3),
        "true" => (Run(Function::True), 0, 0),
        "unparsed-entity-uri" => (Meaning::UnparsedEntityUri, 1, 1),
        _ => return None,
    })
}

/// Compiles a call. The result has every argument the evaluator will index.
pub(super) fn compile(name: &str, mut arguments: Vec<Expr>, scope: &dyn Scope) -> Result<Expr> {
    let (meaning, least, most) = signature(name).ok_or_else(|| unknown(name))?;
    if !(least..=most).contains(&arguments.len()) {
        return Err(wrong_arity(name, least, most, arguments.len()));
    }
    if arguments.is_empty() && most == 1 {
        arguments.push(Expr::Path(Start::Context, Vec::new()));
    }
    let named = || literal_name(name, &arguments[0], scope);
    let truth =
        |holds| Expr::Call(if holds { Function::True } else { Function::False }, Vec::new());
    Ok(match meaning {
        Meaning::Run(Function::Current) if scope.is_pattern() => {
            return Err(Error::new(
                "current() is not allowed in a pattern; test with xsl:if inside the template",
            ));
        }
        Meaning::Run(function) => {
            check_arguments(name, function, &arguments)?;
            Expr::Call(function, arguments)
        }
        Meaning::Key => {
            let key = named()?;
            let number = scope.key(&key).ok_or_else(|| {
                Error::new(format!(
                    "the key `{}` is not defined here; declare it with xsl:key and use it \
                     outside xsl:key",
                    excerpt(&key.local)
                ))
            })?;
            Expr::Call(Function::Key(number), arguments.split_off(1))
        }
        Meaning::ElementAvailable => truth(scope.has_instruction(&named()?)),
        Meaning::FunctionAvailable => {
            let function = named()?;
            truth(function.uri.is_empty() && signature(&function.local).is_some())
        }
        Meaning::SystemProperty => system_property(&named()?),
        // Only a DTD could declare one.
        Meaning::UnparsedEntityUri => Expr::Literal(String::new()),
    })
}

fn check_arguments(name: &str, function: Function, arguments: &[Expr]) -> Result<()> {
    use Function::{Count, FormatNumber, GenerateId, LocalName, Name, NamespaceUri, Sum};
    match (function, arguments) {
        (Count | GenerateId | LocalName | Name | NamespaceUri | Sum, [nodes]) => {
            nodes.require_nodes(&format!("{name}()"))
        }
        (FormatNumber, [_, Expr::Literal(picture)]) => Picture::parse(picture).map(drop),
        _ => Ok(()),
    }
}

fn literal_name(function: &str, argument: &Expr, scope: &dyn Scope) -> Result<Name> {
    match argument {
        Expr::Literal(name) => scope.resolve(name),
        _ => Err(Error::new(format!(
            "{function}() does not take a computed name; write the name in quotes"
        ))),
    }
}

fn system_property(name: &Name) -> Expr {
    match (name.uri.as_str(), name.local.as_str()) {
        (XSLT_URI, "version") => Expr::Number(1.0),
        (XSLT_URI, "vendor") => Expr::Literal("Cellway".to_owned()),
        _ => Expr::Literal(String::new()),
    }
}

fn unknown(name: &str) -> Error {
    let name = excerpt(name);
    Error::new(if name == "document" {
        "document() is not supported, as nothing may read files or URLs; put the data in the \
         stylesheet, for example as an xsl:choose"
            .to_owned()
    } else if name.contains(':') {
        format!(
            "the extension function {name}() is not supported; use XPath 1.0 and XSLT 1.0 functions"
        )
    } else {
        format!(
            "there is no function {name}() in XPath 1.0 or XSLT 1.0; check the spelling and \
             the version"
        )
    })
}

fn wrong_arity(name: &str, least: usize, most: usize, given: usize) -> Error {
    let wanted = match most {
        usize::MAX => format!("at least {least} arguments"),
        _ if least < most => format!("{least} or {most} arguments"),
        1 => "1 argument".to_owned(),
        _ => format!("{most} arguments"),
    };
    Error::new(format!("{name}() takes {wanted}, not {given}; correct the call"))
}
