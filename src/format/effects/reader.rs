//! Reads an effects file: its header, its names and its locks. The first problem ends the reading.

use super::cursor::{Cursor, Outcome, brief};
use super::{Action, VERSION, suggestion};
use super::{Base, Class, ClassId, Effects, Function, FunctionId, Lock, MAGIC, Position, Symbol, SymbolId};
use crate::format::{conflict, text};
use crate::sys::os;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const LARGEST_FILE: u64 = 64 << 20;
const LARGEST_OFFSET: i64 = 1 << 40;
const LOCK_FORMS: &str =
    "a lock is like `ledger`, `bank+16`, `forks[2]`, `forks[*]`, `from->account.lock` or a class";

#[derive(Default)]
pub struct Names {
    pub symbols: BTreeMap<String, SymbolId>,
    pub functions: BTreeMap<String, FunctionId>,
    pub classes: BTreeMap<String, ClassId>,
    /// Those of `let` and `class` lines.
    pub locks: BTreeMap<String, Lock>,
    /// Those of the block that is being read.
    pub variables: BTreeMap<String, Lock>,
    pub strides: BTreeMap<SymbolId, i64>,
}

pub struct Reader<'a> {
    pub cursor: Cursor<'a>,
    pub effects: Effects,
    pub names: Names,
}

/// A file's text. Bytes that are not UTF-8 can only be harmless in a comment, so they are replaced.
pub fn load(path: &Path) -> Outcome<String> {
    let read = || {
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
        let (metadata, mut content) = (file.metadata()?, Vec::new());
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        } else if metadata.len() > LARGEST_FILE {
            return Err(io::Error::other("it is larger than the limit of 64 MiB"));
        }
        content.try_reserve_exact(metadata.len() as usize + 1)?;
        file.take(LARGEST_FILE).read_to_end(&mut content).map(|_| content)
    };
    let content = read().map_err(|error| {
        let help = "`dimmunix effects infer` and `dimmunix effects learn` write effects files";
        Position::default().problem(format!("cannot be read: {}", os::describe(&error)), help)
    })?;
    Ok(String::from_utf8_lossy(&text::normalized(&content)).into())
}

/// The sides of a conflict may say opposite things about the same code, so only the user can choose.
pub fn check_conflict(text: &str) -> Outcome {
    conflict::first_marker(text.as_bytes()).map_or(Ok(()), |line| {
        let at = Position { line: line as u32, column: 1 };
        Err(at.problem(
            "a git merge conflict is not resolved here",
            "keep the lines that are right, and remove the markers",
        ))
    })
}

impl Effects {
    pub fn parse(text: &str) -> Outcome<Self> {
        check_conflict(text)?;
        let mut reader =
            Reader { cursor: Cursor::new(text), effects: Self::default(), names: Names::default() };
        reader.header()?;
        while reader.cursor.skip_blank() {
            reader.declaration()?;
            reader.end_statement()?;
        }
        reader.check_calls()?;
        Ok(reader.effects)
    }
}

impl Reader<'_> {
    fn header(&mut self) -> Outcome {
        self.cursor.skip_blank();
        if !self.cursor.eat_keyword(MAGIC) {
            let help = format!("an effects file starts with the line `{MAGIC} {VERSION}`");
            return Err(self.cursor.unexpected(&format!("`{MAGIC}`"), &help));
        }
        self.version()
    }

    pub fn version(&mut self) -> Outcome {
        let at = self.cursor.here();
        match self.cursor.bare_word() {
            word if word.parse() == Ok(VERSION) => Ok(()),
            word if word.starts_with(|c| ('1'..='9').contains(&c)) => Err(at.problem(
                format!("format version {} is newer than this release's {VERSION}", brief(word)),
                "upgrade dimmunix",
            )),
            _ => Err(at.problem("this is not a format version", format!("write `{MAGIC} {VERSION}`"))),
        }
    }

    pub fn end_statement(&mut self) -> Outcome {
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

    /// It has no nodes until its block has been read.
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
    fn whole(&mut self, symbol: SymbolId) -> ClassId {
        let name = format!("{}[*]", self.effects.symbols[symbol].name);
        let classes = &mut self.effects.classes;
        *self.names.classes.entry(name.clone()).or_insert_with(|| {
            classes.push(Class { name, offset: None, members: vec![(symbol, None)], is_closed: true });
            classes.len() - 1
        })
    }

    pub fn class(&mut self) -> Outcome<ClassId> {
        let at = self.cursor.here();
        let name = self.cursor.name("a class", "name one that a `class` line above declares")?;
        if self.cursor.eat("[") {
            ["*", "]"]
                .iter()
                .try_for_each(|sign| self.cursor.expect(sign, "an array is a class as `NAME[*]`"))?;
            let symbol = self.global(&name, at);
            return Ok(self.whole(symbol));
        }
        self.names.classes.get(&name).copied().ok_or_else(|| {
            let help = suggestion(&name, self.names.classes.keys().map(String::as_str));
            let help = help.unwrap_or_else(|| format!("declare it above: `class {}`", brief(&name)));
            at.problem(format!("unknown class `{}`", brief(&name)), help)
        })
    }

    fn element(&mut self, lock: Lock, at: Position) -> Outcome<Lock> {
        let Base::Global(symbol) = lock.base else {
            return Err(at.problem(
                "only a global array has elements",
                "add a distance in bytes instead, as in `+40`",
            ));
        };
        let lock = if self.cursor.eat("*") {
            Lock::new(Base::Unknown, 0, Some(self.whole(symbol)))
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

    fn field(&mut self, lock: Lock) -> Outcome<Lock> {
        let (at, id) = (self.cursor.here(), self.class()?);
        let class = &mut self.effects.classes[id];
        let Some(distance) = class.offset else {
            let name = brief(&class.name);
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
        Ok(Lock::new(lock.base, offset, if is_array { lock.class } else { Some(id) }))
    }

    pub fn lock(&mut self) -> Outcome<Lock> {
        let at = self.cursor.here();
        let mut lock = if self.cursor.eat_name("any") || self.cursor.eat_name("_") {
            Lock::default()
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
        if !(if is_global { 0 } else { -LARGEST_OFFSET }..LARGEST_OFFSET).contains(&lock.offset) {
            return Err(at.problem("the offset is out of range", "a lock lies inside its object"));
        }
        if self.cursor.eat_keyword("in") {
            lock.class = Some(self.class()?);
        }
        if let Base::Global(symbol) = lock.base {
            let reach = &mut self.effects.symbols[symbol].reach;
            *reach = (*reach).max((lock.offset, at));
            lock.class
                .inspect(|&class| self.effects.classes[class].members.push((symbol, Some(lock.offset))));
        }
        Ok(Lock::new(lock.base, lock.offset, lock.class))
    }

    fn check_calls(&self) -> Outcome {
        let Effects { functions, symbols, .. } = &self.effects;
        for node in functions.iter().flat_map(|function| &function.nodes) {
            let Action::Call(callee, arguments) = &node.action else { continue };
            let callee = &functions[*callee];
            let name = &symbols[callee.symbol].name;
            if callee.nodes.is_empty() {
                let defined = self.names.functions.iter().filter(|(_, id)| !functions[**id].nodes.is_empty());
                let help = suggestion(name, defined.map(|(name, _)| name.as_str()));
                let help = help
                    .unwrap_or_else(|| format!("give it an effect: `function {} {{ ... }}`", brief(name)));
                return Err(node.at.problem(format!("unknown function `{}`", brief(name)), help));
            }
            let (wanted, given) = (callee.parameters.len(), arguments.len());
            if wanted != given {
                let message =
                    format!("`{}` has {wanted} parameters, and this call gives {given}", brief(name));
                return Err(node.at.problem(message, "write `_` for an argument that is not known"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const SAMPLE: &str = include_str!("../../../tests/fixtures/version-1.effects");

    fn shape(text: &str) -> String {
        let effects = Effects::parse(text).unwrap();
        let nodes = effects.functions.iter().flat_map(|function| &function.nodes);
        nodes.map(|node| format!("{:?} {:?} {:?}\n", node.action, node.next, node.sites)).collect()
    }

    #[test]
    fn editors_change_nothing() {
        let sloppy = format!("\u{feff}\n{}", SAMPLE.replace(' ', " \t ").replace('\n', "  \r\n\r\n "));
        for variant in
            [&sloppy, &SAMPLE.replace('\n', "\r"), SAMPLE.trim_end(), &SAMPLE.replace(" {\n", "\n{\n")]
        {
            assert_eq!(shape(variant), shape(SAMPLE));
        }
    }

    #[test]
    fn keywords_have_any_letter_case_and_names_do_not() {
        let text = "dimmunix-effects 1\nclass c at 0x8 with g\ninline function f(p in c) { choice { try read-lock a } or { unlock p } }";
        let shouted = "DIMMUNIX-EFFECTS 1\nClass c AT 0X8 With g\nINLINE Function f(p IN c) { Choice { TRY Read-Lock a } OR { UNLOCK p } }";
        assert_eq!(shape(shouted), shape(text));
        let effects = Effects::parse("dimmunix-effects 1\nfunction f { lock ANY; lock a; lock A }").unwrap();
        assert_eq!(effects.symbols.iter().filter(|symbol| symbol.is_variable).count(), 3);
    }

    #[test]
    fn a_problem_has_a_place_and_a_suggestion() {
        let deep = format!("function f {{ {}", "loop { ".repeat(5000));
        for (body, expected) in [
            ("function f {\n  lokc a\n}", ":3:3: unknown statement `lokc`; did you mean `lock`?"),
            ("fucntion f {}", ":2:1: unknown declaration `fucntion`; did you mean `function`?"),
            ("function f { lock }", ":2:19: expected a lock, found `}`; a lock is like"),
            ("function f { lock a b }", ":2:21: expected the end of the statement, found `b`"),
            ("function f {\nlock a", ":2:12: this block has no end; add `}`"),
            (
                "function enter {}\nfunction f { call entre }",
                ":3:14: unknown function `entre`; did you mean `enter`?",
            ),
            ("function g(m) {}\nfunction f { call g }", "`g` has 1 parameters, and this call gives 0"),
            ("class account\nfunction f(p) { lock p in acount }", "did you mean `account`?"),
            ("class c\nfunction f(p) { lock p->c }", "`c` has no offset"),
            ("function f {}\nfunction f {}", ":3:10: `f` has two effects"),
            ("function f { goto out }", "unknown label `out`"),
            ("function f { lock a @0x10 }", "needs a build"),
            ("function f { lock a[99999999999] }", "out of range"),
            ("dimmunix-effects 2", "newer than this release's 1; upgrade"),
            ("function f {\n<<<<<<< HEAD\n=======\n>>>>>>> b\n}", ":3:1: a git merge conflict"),
            (&deep, "nested too deeply"),
        ] {
            let problem = Effects::parse(&format!("{MAGIC} 1\n{body}")).unwrap_err().describe(Path::new("f"));
            assert!(problem.contains(expected), "{problem}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(600))]
        #[test]
        fn damage_gives_effects_or_a_place_in_the_file(edits in prop::collection::vec((any::<prop::sample::Index>(), 0..9usize, "[ -~\n\u{e9}]{0,3}"), 1..4)) {
            let mut text: Vec<char> = SAMPLE.chars().collect();
            for (at, removed, added) in edits {
                let at = at.index(text.len() - removed);
                text.splice(at..at + removed, added.chars());
            }
            let text: String = text.into_iter().collect();
            match Effects::parse(&text) {
                Ok(effects) => prop_assert!(effects.functions.iter().all(|function| function.nodes.len() >= 2)),
                Err(problem) => prop_assert!((1..=text.lines().count() + 1).contains(&(problem.at.line as usize))),
            }
        }
    }
}
