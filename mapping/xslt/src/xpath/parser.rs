//! Parses an expression (XPath 1.0 §2 and §3), resolving names and checking
//! types as it goes, so that what compiles can run.

use super::calls::{self, Function};
use super::lexer::{Token, tokenize};
use super::scope::Scope;
use super::syntax::{
    Arithmetic, Axis, Comparison, Expr, Kind, NodeTest, Operator, Predicate, Start, Step,
};
use crate::error::{Error, Result, excerpt};

/// Keeps parsing, evaluating and dropping far inside a 2 MiB stack, unoptimised.
const MAX_NESTING: usize = 32;
const TIGHTEST_PRECEDENCE: u8 = 5;

pub(crate) fn parse(source: &str, scope: &dyn Scope) -> Result<Expr> {
    let whole = |tokens| {
        let mut parser = Parser { tokens, next: 0, scope, nesting: 0, reads_position: false };
        let expr = parser.chain(0)?;
        match parser.peek(0) {
            Token::End => Ok(expr),
            _ => Err(parser.expected("an operator")),
        }
    };
    tokenize(source)
        .and_then(whole)
        .map_err(|error| Error::new(format!("in `{}`: {error}", excerpt(source))))
}

struct Parser<'s> {
    tokens: Vec<(Token<'s>, &'s str)>,
    next: usize,
    scope: &'s dyn Scope,
    nesting: usize,
    /// Whether the innermost predicate has called `position()` or `last()`.
    reads_position: bool,
}

impl<'s> Parser<'s> {
    /// An expression inside brackets of any kind.
    fn nested(&mut self) -> Result<Expr> {
        if self.nesting == MAX_NESTING {
            return Err(Error::new(format!(
                "brackets are nested more than {MAX_NESTING} deep; simplify the expression"
            )));
        }
        self.nesting += 1;
        let expr = self.chain(0);
        self.nesting -= 1;
        expr
    }

    /// Operands joined by operators of this precedence.
    fn chain(&mut self, precedence: u8) -> Result<Expr> {
        if precedence > TIGHTEST_PRECEDENCE {
            return self.unary();
        }
        let first = self.chain(precedence + 1)?;
        let mut rest = Vec::new();
        while let Some((_, operator)) = operator(self.peek(0)).filter(|found| found.0 == precedence)
        {
            self.next += 1;
            rest.push((operator, self.chain(precedence + 1)?));
        }
        Ok(if rest.is_empty() { first } else { Expr::Chain(Box::new(first), rest) })
    }

    fn unary(&mut self) -> Result<Expr> {
        let mut signs = 0_usize;
        while self.eat("-") {
            signs += 1;
        }
        let operand = self.union()?;
        Ok(match signs {
            0 => operand,
            _ if signs.is_multiple_of(2) => Expr::Call(Function::Number, vec![operand]),
            _ => Expr::Negate(Box::new(operand)),
        })
    }

    fn union(&mut self) -> Result<Expr> {
        let first = self.path()?;
        if self.peek(0) != Token::Symbol("|") {
            return Ok(first);
        }
        let mut members = vec![first];
        while self.eat("|") {
            members.push(self.path()?);
        }
        members.iter().try_for_each(|member| member.require_nodes("`|`"))?;
        Ok(Expr::Union(members))
    }

    fn path(&mut self) -> Result<Expr> {
        if self.at_step() {
            let first = self.step(false)?;
            return self.steps(Start::Context, vec![first]);
        }
        if self.eat("/") {
            if !self.at_step() {
                return Ok(Expr::Path(Start::Root, Vec::new()));
            }
            let first = self.step(false)?;
            return self.steps(Start::Root, vec![first]);
        }
        if self.peek(0) == Token::Symbol("//") {
            return self.steps(Start::Root, Vec::new());
        }
        let filtered = self.filter()?;
        if !matches!(self.peek(0), Token::Symbol("/" | "//")) {
            return Ok(filtered);
        }
        filtered.require_nodes("`/`")?;
        self.steps(Start::Nodes(Box::new(filtered)), Vec::new())
    }

    fn at_step(&self) -> bool {
        match (self.peek(0), self.peek(1)) {
            (Token::Name(name), Token::Symbol("(")) => node_type(name).is_some(),
            (Token::Name(_) | Token::Symbol("." | ".." | "@" | "*"), _) => true,
            _ => false,
        }
    }

    fn steps(&mut self, start: Start, mut steps: Vec<Step>) -> Result<Expr> {
        while let Token::Symbol(slash @ ("/" | "//")) = self.peek(0) {
            self.next += 1;
            steps.push(self.step(slash == "//")?);
        }
        Ok(Expr::Path(start, steps))
    }

    fn step(&mut self, at_any_depth: bool) -> Result<Step> {
        let (axis, test, predicates) = if self.eat(".") {
            (Axis::Itself, NodeTest::AnyNode, Vec::new())
        } else if self.eat("..") {
            (Axis::Parent, NodeTest::AnyNode, Vec::new())
        } else {
            (self.axis()?, self.node_test()?, self.predicates()?)
        };
        Ok(Step { at_any_depth, axis, test, predicates })
    }

    fn axis(&mut self) -> Result<Axis> {
        if self.eat("@") {
            return Ok(Axis::Attribute);
        }
        let (Token::Name(name), Token::Symbol("::")) = (self.peek(0), self.peek(1)) else {
            return Ok(Axis::Child);
        };
        let axis = Axis::named(name).ok_or_else(|| self.expected("an axis such as `child`"))?;
        self.next += 2;
        Ok(axis)
    }

    fn node_test(&mut self) -> Result<NodeTest> {
        if self.eat("*") {
            return Ok(NodeTest::AnyName);
        }
        let Token::Name(name) = self.peek(0) else {
            return Err(self.expected("a name or `*`"));
        };
        if self.peek(1) != Token::Symbol("(") {
            self.next += 1;
            return Ok(match name.strip_suffix(":*") {
                Some(prefix) => NodeTest::InNamespace(self.scope.namespace(prefix)?.to_owned()),
                None => NodeTest::Named(self.scope.resolve(name)?),
            });
        }
        let mut test =
            node_type(name).ok_or_else(|| self.expected("a step, not a function call,"))?;
        self.next += 2;
        if let (NodeTest::Instruction(target), Token::Literal(literal)) = (&mut test, self.peek(0))
        {
            *target = Some(literal.to_owned());
            self.next += 1;
        }
        self.expect(")")?;
        Ok(test)
    }

    fn predicates(&mut self) -> Result<Vec<Predicate>> {
        let mut predicates = Vec::new();
        while self.eat("[") {
            let outer = std::mem::replace(&mut self.reads_position, false);
            let expr = self.nested()?;
            let positional = std::mem::replace(&mut self.reads_position, outer)
                || matches!(expr.kind(), Kind::Number | Kind::Unknown);
            predicates.push(Predicate { expr, positional });
            self.expect("]")?;
        }
        Ok(predicates)
    }

    fn filter(&mut self) -> Result<Expr> {
        let primary = self.primary()?;
        let predicates = self.predicates()?;
        if predicates.is_empty() {
            return Ok(primary);
        }
        primary.require_nodes("a predicate")?;
        Ok(Expr::Filter(Box::new(primary), predicates))
    }

    fn primary(&mut self) -> Result<Expr> {
        let expr = match self.peek(0) {
            Token::Literal(text) => Expr::Literal(text.to_owned()),
            Token::Number(number) => Expr::Number(number),
            Token::Variable(name) => self.variable(name)?,
            Token::Name(name) => return self.call(name),
            Token::Symbol("(") => {
                self.next += 1;
                let inner = self.nested()?;
                return self.expect(")").map(|()| inner);
            }
            _ => return Err(self.expected("a path or a value")),
        };
        self.next += 1;
        Ok(expr)
    }

    fn variable(&self, name: &str) -> Result<Expr> {
        match self.scope.variable(&self.scope.resolve(name)?) {
            Some((slot, kind)) => Ok(Expr::Variable(slot, kind)),
            None if self.scope.is_pattern() => Err(Error::new(
                "variables are not allowed in a pattern; test with xsl:if inside the template",
            )),
            None => Err(Error::new(format!(
                "the variable `${}` is not defined here; use one that is in scope",
                excerpt(name)
            ))),
        }
    }

    fn call(&mut self, name: &str) -> Result<Expr> {
        self.next += 2;
        let mut arguments = Vec::new();
        while !self.eat(")") {
            if !arguments.is_empty() && !self.eat(",") {
                return Err(self.expected("`,` or `)`"));
            }
            arguments.push(self.nested()?);
        }
        self.reads_position |= matches!(name, "position" | "last");
        calls::compile(name, arguments, self.scope)
    }

    fn peek(&self, ahead: usize) -> Token<'s> {
        self.tokens.get(self.next + ahead).map_or(Token::End, |token| token.0)
    }

    fn eat(&mut self, symbol: &'static str) -> bool {
        let found = self.peek(0) == Token::Symbol(symbol);
        self.next += usize::from(found);
        found
    }

    fn expect(&mut self, symbol: &'static str) -> Result<()> {
        if self.eat(symbol) { Ok(()) } else { Err(self.expected(&format!("`{symbol}`"))) }
    }

    fn expected(&self, what: &str) -> Error {
        Error::new(match self.tokens.get(self.next) {
            Some((_, text)) => {
                format!("`{}` is out of place; XPath 1.0 needs {what} there", excerpt(text))
            }
            None => format!("the expression ends too soon; add {what}"),
        })
    }
}

fn node_type(name: &str) -> Option<NodeTest> {
    match name {
        "node" => Some(NodeTest::AnyNode),
        "text" => Some(NodeTest::Text),
        "comment" => Some(NodeTest::Comment),
        "processing-instruction" => Some(NodeTest::Instruction(None)),
        _ => None,
    }
}

/// The precedence and meaning of a token that follows an operand.
fn operator(token: Token<'_>) -> Option<(u8, Operator)> {
    Some(match token {
        Token::Name("or") => (0, Operator::Or),
        Token::Name("and") => (1, Operator::And),
        Token::Symbol("=") => (2, Operator::Compare(Comparison::Equal)),
        Token::Symbol("!=") => (2, Operator::Compare(Comparison::NotEqual)),
        Token::Symbol("<") => (3, Operator::Compare(Comparison::Less)),
        Token::Symbol("<=") => (3, Operator::Compare(Comparison::LessOrEqual)),
        Token::Symbol(">") => (3, Operator::Compare(Comparison::Greater)),
        Token::Symbol(">=") => (3, Operator::Compare(Comparison::GreaterOrEqual)),
        Token::Symbol("+") => (4, Operator::Arithmetic(Arithmetic::Add)),
        Token::Symbol("-") => (4, Operator::Arithmetic(Arithmetic::Subtract)),
        Token::Symbol("*") => (5, Operator::Arithmetic(Arithmetic::Multiply)),
        Token::Name("div") => (5, Operator::Arithmetic(Arithmetic::Divide)),
        Token::Name("mod") => (5, Operator::Arithmetic(Arithmetic::Modulo)),
        _ => return None,
    })
}
