//! Parses a whole effects file. The first problem ends the parse.
//!
//! In a file that parses, every called function has an effect, and every call has the right number of arguments.

use super::cursor::{Cursor, ParseResult, truncated};
use super::model::{Action, Effects, MAGIC, VERSION};
use super::reader::{Names, Reader};
use crate::format::problem::{check_conflict, suggestion};
use crate::format::text_file;
use std::path::Path;

/// Returns the text of an effects file, for [`Effects::parse`].
pub fn load(path: &Path) -> ParseResult<String> {
    text_file::load(path, "`dimmunix effects infer` and `dimmunix effects learn` write effects files")
}

impl Effects {
    pub fn parse(text: &str) -> ParseResult<Self> {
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

    /// Reads no more than the first declaration, if that names a build. It takes no time, however long the file is.
    pub fn parse_first_build(text: &str) -> Option<Self> {
        let mut reader =
            Reader { cursor: Cursor::new(text), effects: Self::default(), names: Names::default() };
        reader.header().ok()?;
        (reader.cursor.skip_blank() && reader.cursor.clone().eat_keyword("binary")).then_some(())?;
        reader.declaration().ok().filter(|()| reader.has_build()).map(|()| reader.effects)
    }
}

impl Reader<'_> {
    fn header(&mut self) -> ParseResult {
        self.cursor.skip_blank();
        if !self.cursor.eat_keyword(MAGIC) {
            let help = format!("an effects file starts with the line `{MAGIC} {VERSION}`");
            return Err(self.cursor.unexpected(&format!("`{MAGIC}`"), &help));
        }
        self.version()
    }

    fn check_calls(&self) -> ParseResult {
        let Effects { functions, symbols, .. } = &self.effects;
        for node in functions.iter().flat_map(|function| &function.nodes) {
            let Action::Call(callee, arguments) = &node.action else { continue };
            let callee = &functions[*callee];
            let name = &symbols[callee.symbol].name;
            if callee.nodes.is_empty() {
                let defined = self.names.functions.iter().filter(|(_, id)| !functions[**id].nodes.is_empty());
                let help = suggestion(name, defined.map(|(name, _)| name.as_str()));
                let help = help.unwrap_or_else(|| {
                    format!("give it an effect: `function {} {{ ... }}`", truncated(name))
                });
                return Err(node.at.problem(format!("unknown function `{}`", truncated(name)), help));
            }
            let (wanted, given) = (callee.parameters.len(), arguments.len());
            if wanted != given {
                let message =
                    format!("`{}` has {wanted} parameters, and this call gives {given}", truncated(name));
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

    const SAMPLE: &str = concat!(
        include_str!("../../../tests/fixtures/version-1.effects"),
        include_str!("../../../tests/fixtures/version-2.effects")
    );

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
        let upper_case = "DIMMUNIX-EFFECTS 1\nClass c AT 0X8 With g\nINLINE Function f(p IN c) { Choice { TRY Read-Lock a } OR { UNLOCK p } }";
        assert_eq!(shape(upper_case), shape(text));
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
            ("function f(p) { lock [[[p]]] }", "too many pointers"),
            ("function f(p) { lock [p+8 }", "expected `]`"),
            ("function f(p) { lock a with p = r3+0 }", "needs a build"),
            ("binary b code:1\nfunction f(p) { lock a @1 with p = rax }", "expected a place such as `r3+0`"),
            ("dimmunix-effects 3", "newer than this release's 2; upgrade"),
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
