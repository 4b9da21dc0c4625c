//! Text to [`Statement`]. Nesting is bounded here, so all that walks the tree may recurse.

use farcall_wire::MAX_TYPE_DEPTH;

use super::{
    scan::Scanner,
    syntax::{Chain, Node, Statement, Step, SyntaxError, Word},
};

/// Room for a value of the deepest type, inside a few calls.
const MAX_DEPTH: usize = MAX_TYPE_DEPTH + 28;

type Result<T> = std::result::Result<T, SyntaxError>;

/// Parses one EXPR. Text that holds only space and comments gives `None`.
pub fn parse(source: &str) -> Result<Option<Statement<'_>>> {
    let mut parser = Parser { text: Scanner::new(source), depth: 0 };
    if parser.text.peek().is_none() {
        return Ok(None);
    }
    let variable = parser.variable()?;
    if !parser.at_chain() {
        return Err(parser.text.expected("a call").help(match variable {
            Some(_) => "`let` names the result of a call: let c = counter(5)",
            None => "write each call as one quoted argument: farcall call calc 'add(1, 2)'",
        }));
    }
    let chain = parser.chain()?;
    parser.text.eat_last(';');
    match parser.text.peek() {
        None => Ok(Some(Statement { variable, chain })),
        Some('=') => Err(parser.text.expected("the end").help("write: let NAME = CALL")),
        Some(c) if c != ';' && chain.lone_word().is_some_and(|word| word.arguments.is_none()) => {
            Err(parser.text.expected("`(`").help("arguments go in parentheses: add(1, 2)"))
        }
        Some(_) => Err(parser.text.expected("the end")),
    }
}

struct Parser<'a> {
    text: Scanner<'a>,
    depth: usize,
}

impl<'a> Parser<'a> {
    /// The name in a leading `let NAME =`.
    fn variable(&mut self) -> Result<Option<&'a str>> {
        let mut ahead = self.text;
        // A function may be called `let`.
        if ahead.label() != Some(("let", false)) || matches!(ahead.peek(), None | Some('(' | '.')) {
            return Ok(None);
        }
        self.text = ahead;
        let name = match ahead.label() {
            Some((name, _)) if wasm_wave::lex::Keyword::decode(name).is_none() => name,
            _ => return Err(self.text.expected("a variable's name")),
        };
        self.text = ahead;
        self.expect('=').map(|()| Some(name))
    }

    fn node(&mut self) -> Result<Node<'a>> {
        if self.at_chain() {
            return self.chain().map(|chain| Node::Chain(Box::new(chain)));
        }
        match self.text.peek() {
            Some('0'..='9' | '-' | '+' | '.') => self.text.number().map(Node::Number),
            Some('"') => self.text.string().map(Node::String),
            Some('\'') => self.text.char().map(Node::Char),
            _ if self.text.eat('[') => match self.text.bytes() {
                Some(bytes) => Ok(Node::Bytes(bytes)),
                None => self.items(']', Self::node).map(Node::List),
            },
            _ if self.text.eat('(') => self.items(')', Self::node).map(Node::Tuple),
            _ if self.text.eat('{') => self.braces(),
            _ => Err(self.text.expected("a value")),
        }
    }

    fn braces(&mut self) -> Result<Node<'a>> {
        if self.text.eat(':') {
            return self.expect('}').map(|()| Node::Record(Vec::new()));
        }
        let mut ahead = self.text;
        if ahead.label().is_none() || !ahead.eat(':') {
            return self.items('}', Self::key).map(Node::Flags);
        }
        let field = |parser: &mut Self| {
            let name = parser.key()?;
            parser.expect(':')?;
            Ok((name, parser.node()?))
        };
        self.items('}', field).map(Node::Record)
    }

    fn key(&mut self) -> Result<&'a str> {
        self.text.label().map(|(label, _)| label).ok_or_else(|| {
            self.text.expected("a name").help("names have no quotes: {id: 7, note: \"x\"}")
        })
    }

    /// Items with commas between them, up to `close`.
    fn items<T>(&mut self, close: char, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            let at = self.text.start();
            return Err(SyntaxError::new(at..at, format!("this is nested over {MAX_DEPTH} deep")));
        }
        let mut items = Vec::new();
        while !self.text.eat(close) {
            items.push(item(self)?);
            if !self.text.eat(',') && self.text.peek() != Some(close) {
                return Err(self.text.expected(&format!("`,` or `{close}`")));
            }
        }
        self.depth -= 1;
        Ok(items)
    }

    fn at_chain(&self) -> bool {
        let mut ahead = self.text;
        ahead.label().is_some() || ahead.eat('<')
    }

    fn chain(&mut self) -> Result<Chain<'a>> {
        let start = self.text.start();
        let (reference, mut steps) = match self.text.peek() {
            Some('<') => (Some(self.text.reference()?), Vec::new()),
            _ => (None, vec![Step::Word(self.word(true)?)]),
        };
        let mut starts = vec![0; steps.len()];
        loop {
            let text = self.text.since(start);
            steps.push(if self.text.eat('.') {
                let starts_name =
                    steps.last().and_then(Step::word).is_none_or(|last| last.arguments.is_some());
                match self.text.index() {
                    Some(index) => Step::Index(index),
                    None => Step::Word(self.word(starts_name)?),
                }
            } else if self.text.eat('[') {
                let index = self.text.index().ok_or_else(|| self.text.expected("an index"))?;
                self.expect(']').map(|()| Step::Index(index))?
            } else {
                return Ok(Chain { text, reference, steps, starts });
            });
            starts.push(text.len());
        }
    }

    fn word(&mut self, starts_name: bool) -> Result<Word<'a>> {
        let package = self.text.package();
        let (label, escaped) = self.text.label().ok_or_else(|| self.text.expected("a name"))?;
        let name_follows = starts_name || package.is_some();
        let version = self.text.eat_adjacent('@').then(|| self.text.version(name_follows));
        let version = version.transpose()?;
        let arguments = self.text.eat('(').then(|| self.items(')', Self::node)).transpose()?;
        Ok(Word { package, label, escaped, version, arguments })
    }

    fn expect(&mut self, c: char) -> Result<()> {
        if self.text.eat(c) { Ok(()) } else { Err(self.text.expected(&format!("`{c}`"))) }
    }
}
