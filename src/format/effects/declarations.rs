//! Parses the top-level declarations of an effects file: functions, sites, classes, aliases, binaries and symbols.
//!
//! A class or an alias must be declared before its first use. A function may be called before it is declared.

use super::cursor::{ParseResult, truncated};
use super::model::{Action, Base, Binary, Class, ENTRY, Function, Lock, MAGIC};
use super::reader::Reader;
use crate::format::problem::{Position, suggestion};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

const KEYWORDS: [&str; 8] = ["function", "inline", "class", "let", "array", "binary", "symbol", "site"];
const MAX_PARAMETERS: usize = 128;
const MAX_SITE_FRAMES: usize = 32;

impl Reader<'_> {
    pub fn declaration(&mut self) -> ParseResult {
        let at = self.cursor.here();
        match &*self.cursor.keyword() {
            "function" => self.function_block(false),
            "inline" if self.cursor.eat_keyword("function") => self.function_block(true),
            "inline" => Err(self.cursor.unexpected("`function`", "write `inline function NAME { ... }`")),
            "site" => self.site_block(at),
            "class" => self.class_line(),
            "let" => self.let_line(),
            "array" => self.array_line(),
            "binary" => self.binary_line(at),
            "symbol" => self.symbol_line(at),
            // Files can be concatenated.
            MAGIC => self.version(),
            "" => {
                Err(self.cursor.unexpected("a declaration", "start with `function NAME {`, or remove this"))
            }
            word => {
                let help = "a line here starts with function, class, let, array, binary, symbol or site";
                let help = suggestion(word, KEYWORDS).unwrap_or(help.into());
                Err(at.problem(format!("unknown declaration `{}`", truncated(word)), help))
            }
        }
    }

    fn new_lock_name(&mut self, usage: &str) -> ParseResult<String> {
        let at = self.cursor.here();
        let name = self.cursor.name("a name", usage)?;
        let is_global = self.names.symbols.get(&name).is_some_and(|&id| self.effects.symbols[id].is_variable);
        if is_global || self.names.locks.contains_key(&name) {
            let help = "declare a name once, above its first use";
            return Err(at.problem(format!("`{}` is already in use", truncated(&name)), help));
        }
        Ok(name)
    }

    fn global_lock(&mut self) -> ParseResult<(usize, Option<i64>)> {
        let (at, lock) = (self.cursor.here(), self.lock()?);
        match (lock.base, lock.class.map(|class| &self.effects.classes[class])) {
            (Base::Global(symbol), _) => Ok((symbol, Some(lock.offset))),
            (_, Some(class)) if class.is_closed => Ok(class.members[0]),
            _ => Err(at.problem("this is not a global", "write one like `bank+16` or `accounts[*]`")),
        }
    }

    fn class_line(&mut self) -> ParseResult {
        let name = self.new_lock_name("write `class NAME`")?;
        let offset = self.cursor.eat_keyword("at").then(|| self.cursor.number()).transpose()?;
        let mut members = Vec::new();
        while if members.is_empty() { self.cursor.eat_keyword("with") } else { self.cursor.eat(",") } {
            members.push(self.global_lock()?);
        }
        let id = self.effects.classes.len();
        self.names.classes.insert(name.clone(), id);
        self.names.locks.insert(name.clone(), Lock::new(Base::Unknown, 0, Some(id)));
        let is_exact = self.has_build();
        self.effects.classes.push(Class { name, offset, members, is_closed: false, is_exact });
        Ok(())
    }

    fn let_line(&mut self) -> ParseResult {
        const USAGE: &str = "write `let NAME = GLOBAL+BYTES`";
        let name = self.new_lock_name(USAGE)?;
        self.cursor.expect("=", USAGE)?;
        let lock = self.lock()?;
        self.names.locks.insert(name.clone(), lock);
        self.effects.aliases.push((name, lock));
        Ok(())
    }

    fn array_line(&mut self) -> ParseResult {
        let at = self.cursor.here();
        let name = self.cursor.name("a global", "write `array NAME BYTES`, with the size of one element")?;
        let symbol = self.global(&name, at);
        self.names.strides.insert(symbol, self.cursor.number()?);
        Ok(())
    }

    fn binary_line(&mut self, at: Position) -> ParseResult {
        const USAGE: &str = "write `binary FILE`, and perhaps `build-id:HEX` after it";
        let path = OsString::from_vec(self.cursor.raw_word("a file", USAGE)?).into();
        let mut identity = None;
        if !self.cursor.is_at_statement_end() {
            let mut ahead = self.cursor.clone();
            if !(["build-id", "code"].contains(&&*ahead.keyword()) && ahead.is_at(":")) {
                return Err(self.cursor.unexpected("a build", USAGE));
            }
            identity =
                Some(String::from_utf8_lossy(&self.cursor.raw_word("a build", USAGE)?).to_ascii_lowercase());
        }
        self.effects.binaries.push(Binary { path, identity, at });
        Ok(())
    }

    fn symbol_line(&mut self, at: Position) -> ParseResult {
        self.require_build(at)?;
        let name = self.cursor.name("a name", "write `symbol NAME OFFSET SIZE`")?;
        let (id, binary) = (self.symbol(&name, at), self.binary());
        let (start, size) = (self.cursor.number()? as u64, self.cursor.number()? as u64);
        let identity = |binary: Option<usize>| &self.effects.binaries[binary.unwrap_or_default()].identity;
        let symbol = &self.effects.symbols[id];
        if !symbol.declared.is_empty() && identity(symbol.binary) != identity(binary) {
            return Err(at.problem(
                format!("`{}` is in two binaries", truncated(&name)),
                "give one of them another name",
            ));
        }
        let symbol = &mut self.effects.symbols[id];
        symbol.binary = binary;
        symbol.declared.push(start..start + size);
        Ok(())
    }

    fn function_block(&mut self, is_inline: bool) -> ParseResult {
        const USAGE: &str = "write `function NAME { ... }` or `function NAME(PARAMETER, ...) { ... }`";
        let at = self.cursor.here();
        let name = self.cursor.name("a name", USAGE)?;
        let id = self.function(&name, at);
        if !self.effects.functions[id].nodes.is_empty() {
            return Err(
                at.problem(format!("`{}` has two effects", truncated(&name)), "join them with `choice`")
            );
        }
        let first = self.effects.variables.len();
        if self.cursor.eat("(") && !self.cursor.eat(")") {
            loop {
                let (at, expected) = (self.cursor.here(), self.effects.variables.len());
                let name = self.cursor.name("a parameter", USAGE)?;
                if self.variable(name)? != expected || expected - first == MAX_PARAMETERS {
                    return Err(at.problem(
                        "one parameter too many",
                        "use at most 128, each with its own name or `_`",
                    ));
                }
                if !self.cursor.eat(",") {
                    break self.cursor.expect(")", USAGE)?;
                }
            }
        }
        let (symbol, body) = (self.effects.functions[id].symbol, self.body(id, first)?);
        let entry = &mut self.effects.symbols[symbol];
        entry.is_inline = is_inline;
        if entry.declared.is_empty() {
            (entry.at, entry.binary) = (at, body.binary);
        }
        self.effects.functions[id] = Function { symbol, ..body };
        Ok(())
    }

    fn site_block(&mut self, at: Position) -> ParseResult {
        const USAGE: &str = "write `site FUNCTION+OFFSET, CALLER+OFFSET { lock ... }`";
        self.require_build(at)?;
        let mut path = Vec::new();
        while path.is_empty() || path.len() < MAX_SITE_FRAMES && self.cursor.eat(",") {
            let (at, name) = (self.cursor.here(), self.cursor.name("a function", USAGE)?);
            self.cursor.expect("+", USAGE)?;
            path.push((self.symbol(&name, at), self.cursor.number()?));
        }
        let id = self.effects.functions.len();
        self.effects.functions.push(Function::default());
        let body = self.body(id, self.effects.variables.len())?;
        if !matches!(body.nodes[body.nodes[ENTRY].next[0]].action, Action::Lock { .. } | Action::Wait(_)) {
            return Err(at.problem("a site must start with the `lock` or `wait` that happens there", USAGE));
        }
        self.effects.functions[id] = Function { symbol: path[0].0, path, ..body };
        Ok(())
    }
}
