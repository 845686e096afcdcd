//! The state of the effects parser, with its tables of names, and the grammar of a lock expression.
//!
//! A name gets its index on first use, and keeps it for the whole file.

use super::cursor::{Cursor, ParseResult, truncated};
use super::model::{
    Base, Binary, Class, ClassId, Effects, Function, FunctionId, Lock, MAGIC, Symbol, SymbolId, VERSION,
};
use crate::format::problem::{Position, suggestion};
use crate::format::relation::MAX_LOADS;
use std::collections::BTreeMap;

const OFFSET_LIMIT: i64 = 1 << 40;
const LOCK_FORMS: &str =
    "a lock is like `ledger`, `bank+16`, `forks[2]`, `forks[*]`, `from->account.lock` or a class";

#[derive(Default)]
pub struct Names {
    pub symbols: BTreeMap<String, SymbolId>,
    pub functions: BTreeMap<String, FunctionId>,
    pub classes: BTreeMap<String, ClassId>,
    /// The locks that top-level `let` and `class` lines have named.
    pub locks: BTreeMap<String, Lock>,
    /// The parameters and locals of the block that is being read.
    pub variables: BTreeMap<String, Lock>,
    /// The size of an element of each global that has an `array` line.
    pub strides: BTreeMap<SymbolId, i64>,
}

pub struct Reader<'a> {
    pub cursor: Cursor<'a>,
    pub effects: Effects,
    pub names: Names,
}

impl Reader<'_> {
    pub fn version(&mut self) -> ParseResult {
        let at = self.cursor.here();
        match self.cursor.bare_word() {
            word if word.parse().is_ok_and(|version| (1..=VERSION).contains(&version)) => Ok(()),
            word if word.starts_with(|c| ('1'..='9').contains(&c)) => Err(at.problem(
                format!("format version {} is newer than this release's {VERSION}", truncated(word)),
                "upgrade dimmunix",
            )),
            _ => Err(at.problem("this is not a format version", format!("write `{MAGIC} {VERSION}`"))),
        }
    }

    pub fn end_statement(&mut self) -> ParseResult {
        match self.cursor.is_at_statement_end() {
            true => Ok(()),
            false => {
                Err(self.cursor.unexpected("the end of the statement", "start a new line, or put `;` here"))
            }
        }
    }

    pub fn binary(&self) -> Option<usize> {
        self.effects.binaries.len().checked_sub(1)
    }

    pub fn symbol(&mut self, name: &str, at: Position) -> SymbolId {
        let (binary, symbols) = (self.binary(), &mut self.effects.symbols);
        *self.names.symbols.entry(name.into()).or_insert_with(|| {
            symbols.push(Symbol { name: name.into(), at, binary, ..Symbol::default() });
            symbols.len() - 1
        })
    }

    /// Returns the function with this name, and adds it if it is new. It has no nodes until its block has been read.
    pub fn function(&mut self, name: &str, at: Position) -> FunctionId {
        let symbol = self.symbol(name, at);
        let functions = &mut self.effects.functions;
        *self.names.functions.entry(name.into()).or_insert_with(|| {
            functions.push(Function { symbol, ..Function::default() });
            functions.len() - 1
        })
    }

    pub fn global(&mut self, name: &str, at: Position) -> SymbolId {
        let symbol = self.symbol(name, at);
        self.effects.symbols[symbol].is_variable = true;
        symbol
    }

    /// The class of all locks in a global.
    fn class_of_global(&mut self, symbol: SymbolId) -> ClassId {
        let name = format!("{}[*]", self.effects.symbols[symbol].name);
        let classes = &mut self.effects.classes;
        *self.names.classes.entry(name.clone()).or_insert_with(|| {
            classes.push(Class {
                name,
                offset: None,
                members: vec![(symbol, None)],
                is_closed: true,
                is_exact: true,
            });
            classes.len() - 1
        })
    }

    pub fn class(&mut self) -> ParseResult<ClassId> {
        let at = self.cursor.here();
        let name = self.cursor.name("a class", "name one that a `class` line above declares")?;
        if self.cursor.eat("[") {
            ["*", "]"].iter().try_for_each(|punctuation| {
                self.cursor.expect(punctuation, "an array is a class as `NAME[*]`")
            })?;
            let symbol = self.global(&name, at);
            return Ok(self.class_of_global(symbol));
        }
        self.names.classes.get(&name).copied().ok_or_else(|| {
            let help = suggestion(&name, self.names.classes.keys().map(String::as_str));
            let help = help.unwrap_or_else(|| format!("declare it above: `class {}`", truncated(&name)));
            at.problem(format!("unknown class `{}`", truncated(&name)), help)
        })
    }

    fn element(&mut self, lock: Lock, at: Position) -> ParseResult<Lock> {
        let Base::Global(symbol) = lock.base else {
            return Err(at.problem(
                "only a global array has elements",
                "add a distance in bytes instead, as in `+40`",
            ));
        };
        let lock = if self.cursor.eat("*") {
            Lock::new(Base::Unknown, 0, Some(self.class_of_global(symbol)))
        } else {
            let stride = self.names.strides.get(&symbol).copied();
            let distance = self
                .cursor
                .number()?
                .saturating_mul(stride.unwrap_or(size_of::<libc::pthread_mutex_t>() as i64));
            Lock { offset: lock.offset.saturating_add(distance), ..lock }
        };
        self.cursor.expect("]", "an index is a number, or `*` for any element").map(|()| lock)
    }

    fn field(&mut self, lock: Lock) -> ParseResult<Lock> {
        let (at, id) = (self.cursor.here(), self.class()?);
        let class = &mut self.effects.classes[id];
        let Some(distance) = class.offset else {
            let name = truncated(&class.name);
            return Err(at.problem(
                format!("`{name}` has no offset"),
                format!("declare it as `class {name} at BYTES`"),
            ));
        };
        let offset = lock.offset.saturating_add(distance);
        if let Base::Global(symbol) = lock.base {
            class.members.push((symbol, Some(offset)));
        }
        let is_array = lock.class.is_some_and(|class| self.effects.classes[class].is_closed);
        Ok(lock.plus(distance).in_class(if is_array { lock.class } else { Some(id) }))
    }

    pub fn lock(&mut self) -> ParseResult<Lock> {
        self.lock_behind(0)
    }

    /// `loads` is how many brackets are open.
    fn lock_behind(&mut self, loads: usize) -> ParseResult<Lock> {
        let at = self.cursor.here();
        let mut lock = if self.cursor.eat_name("any") || self.cursor.eat_name("_") {
            Lock::default()
        } else if self.cursor.eat("[") {
            if loads == MAX_LOADS {
                return Err(
                    at.problem("this follows too many pointers", "the limit is 2; name the lock's class")
                );
            }
            let pointer = self.lock_behind(loads + 1)?;
            self.cursor.expect("]", "the object behind a pointer is written like `[p+16]`")?;
            pointer.loaded()
        } else {
            let name = self.cursor.name("a lock", LOCK_FORMS)?;
            match self.names.variables.get(&name).or(self.names.locks.get(&name)) {
                Some(&lock) => lock,
                None => Lock::new(Base::Global(self.global(&name, at)), 0, None),
            }
        };
        loop {
            if self.cursor.eat("[") {
                lock = self.element(lock, at)?;
            } else if self.cursor.eat("->") {
                lock = self.field(lock)?;
            } else if self.cursor.eat("+") {
                lock.offset = lock.offset.saturating_add(self.cursor.number()?);
            } else if self.cursor.eat("-") {
                lock.offset = lock.offset.saturating_sub(self.cursor.number()?);
            } else {
                break;
            }
        }
        let is_global = matches!(lock.base, Base::Global(_));
        if !(if is_global { 0 } else { -OFFSET_LIMIT }..OFFSET_LIMIT).contains(&lock.offset) {
            return Err(at.problem("the offset is out of range", "a lock lies inside its object"));
        }
        if self.cursor.eat_keyword("in") {
            lock.class = Some(self.class()?);
        }
        if let Base::Global(symbol) = lock.base {
            let max_offset = &mut self.effects.symbols[symbol].max_offset;
            *max_offset = (*max_offset).max((lock.offset, at));
            lock.class
                .inspect(|&class| self.effects.classes[class].members.push((symbol, Some(lock.offset))));
        }
        Ok(lock.in_class(lock.class))
    }

    pub fn has_build(&self) -> bool {
        matches!(self.effects.binaries.last(), Some(Binary { identity: Some(_), .. }))
    }

    /// Fails unless the current `binary` line names a build. An offset in the code means nothing in another build.
    pub fn require_build(&self, at: Position) -> ParseResult {
        match self.has_build() {
            true => Ok(()),
            false => Err(
                at.problem("an offset in the code needs a build", "put `binary FILE build-id:HEX` above it")
            ),
        }
    }

    /// Declares a variable of the current block, and reads its optional `in CLASS`. Each `_` is a new variable.
    pub fn variable(&mut self, name: String) -> ParseResult<usize> {
        let class = self.cursor.eat_keyword("in").then(|| self.class()).transpose()?;
        let variables = &mut self.effects.variables;
        let id = match self.names.variables.get(&name).filter(|_| name != "_") {
            Some(&Lock { base: Base::Variable(id), .. }) => id,
            _ => {
                variables.push(name.clone());
                variables.len() - 1
            }
        };
        self.names.variables.insert(name, Lock::new(Base::Variable(id), 0, class));
        Ok(id)
    }
}
