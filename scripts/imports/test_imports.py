"""Runs the check on small crates: python3 -m unittest discover -s scripts/imports"""

import contextlib
import tempfile
import unittest
from pathlib import Path

from resolve import imports_of_crate
from rules import Violation, violations


def check(files: dict[str, str]) -> list[Violation]:
    """The keys are paths under src/."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, source in files.items():
            Path("src", name).parent.mkdir(parents=True, exist_ok=True)
            Path("src", name).write_text(source)
        return list(violations(imports_of_crate(Path("src/lib.rs"))))


def broken_rules(files: dict[str, str]) -> list[str]:
    return [violation.rule for violation in check(files)]


def in_sys(files: dict[str, str]) -> dict[str, str]:
    return {"lib.rs": "mod sys;"} | {f"sys/{name}": source for name, source in files.items()}


def where_b_imports_a(source_of_a: str) -> dict[str, str]:
    return in_sys({"mod.rs": "mod a; mod b;", "a.rs": source_of_a, "b.rs": "use super::a::A; macro_rules! m {}"})


class Cycles(unittest.TestCase):
    def test_every_way_to_name_a_sibling_closes_a_cycle(self) -> None:
        for source in [
            "use super::b::B;",
            "pub(crate) use crate::sys::b::B as C;",
            "use crate::{sys::{b::{self, B}}};",
            "use super::{b as c};",
            "use super::b::*;",
            "use super::super::sys::b::B;",
            "fn f() { use super::b::B; }",
            "fn f() { g(&[super::b::f::<u8>()]) }",
            "fn f<'a>(x: &'a u8, y: crate::sys::b::B<'a>) {}",
            "fn f() { g('\"', super::b::B, '\"') }",
            "use super::*; fn f() { b::f() }",
            "use crate::sys as system; fn f() { system::b::f() }",
            "macro_rules! n { () => { $crate::sys::b::f() } }",
            "fn f() { m!() }",
            "mod inline { use super::super::b::B; }",
            "#[arg(value_parser = super::b::parse)] struct A;",
            "#[cfg(any(test, unix))] use super::b::B;",
            "#[cfg(not(test))] use super::b::B;",
            "#[cfg(test)] mod tests {} use super::b::B;",
            "struct A { #[cfg(test)] x: u8, y: super::b::B }",
        ]:
            with self.subTest(source):
                self.assertEqual(broken_rules(where_b_imports_a(source)), ["import cycle in src/sys: a -> b -> a"])

    def test_comments_strings_and_tests_import_nothing(self) -> None:
        for source in [
            "// use super::b::B;",
            "/// See [`super::b::B`].",
            "/* /* nested */ use super::b::B; */",
            'const S: &str = "\\" super::b::B";',
            'const S: &str = r#"" super::b::B "#;',
            "#[cfg(test)] use super::b::{B, C};",
            "#[cfg(test)] mod tests { use crate::sys::b::B; }",
            "#[cfg(test)] mod in_a_file_that_is_not_read;",
            "#[cfg(all(test, unix))] #[inline] pub fn f<T, U>() -> super::b::B { super::b::f() }",
            "#![cfg(test)] use super::b::B;",
            "use other_crate::b; fn f() { b::f() }",
            "pub(in crate::sys::b) fn f() {}",
        ]:
            with self.subTest(source):
                self.assertEqual(broken_rules(where_b_imports_a(source)), [])

    def test_a_failure_shows_the_line_of_each_import(self) -> None:
        files = {
            "mod.rs": "mod a; mod b; mod c;",
            "a.rs": "/*\n*/ use super::{\n    b::B,\n};",
            "b.rs": 'const S: &str = "\n"; use super::c;',
            "c.rs": "use super::a::A;",
        }
        expected = """import cycle in src/sys: a -> b -> c -> a
    src/sys/a.rs:3: `super::b::B` imports src/sys/b.rs
    src/sys/b.rs:2: `super::c` imports src/sys/c.rs
    src/sys/c.rs:1: `super::a::A` imports src/sys/a.rs"""
        self.assertEqual(list(map(str, check(in_sys(files)))), [expected])

    def test_a_parent_and_its_child_may_not_use_each_other(self) -> None:
        child = {"a.rs": "use super::Parent;"}
        self.assertEqual(broken_rules(in_sys({"mod.rs": "pub mod a;"} | child)), [])
        for use in ["pub use a::A;", "pub use self::a::*;", "fn f() { a::f() }"]:
            with self.subTest(use):
                rules = broken_rules(in_sys({"mod.rs": f"mod a; {use}"} | child))
                self.assertEqual(rules, ["import cycle in src/sys: a -> mod.rs -> a"])

    def test_a_folder_counts_as_all_its_files(self) -> None:
        for own_file in ["a/mod.rs", "a.rs"]:
            files = {
                "mod.rs": "mod a; mod b;",
                own_file: "mod high; mod low;",
                "a/high.rs": "use crate::sys::b::B;",
                "a/low.rs": "",
                "b.rs": "use super::a::low::Low;",
            }
            with self.subTest(own_file):
                self.assertEqual(broken_rules(in_sys(files)), ["import cycle in src/sys: a -> b -> a"])

    def test_the_file_of_every_platform_is_read(self) -> None:
        files = {
            "mod.rs": '#[cfg_attr(x, path = "x.rs")] #[cfg_attr(y, path = "y.rs")] mod a; #[path = "z.rs"] mod b;',
            "x.rs": "",
            "y.rs": "use super::b::B;",
            "z.rs": "use super::a::A;",
        }
        self.assertEqual(broken_rules(in_sys(files)), ["import cycle in src/sys: y -> z -> y"])


class Layers(unittest.TestCase):
    def rules_broken_by(self, importer: str, imported: str) -> list[str]:
        """Checks a crate of just these two modules and their parents."""
        files = {"lib.rs": ""}
        for module in (importer, imported):
            parent, folder = "lib.rs", ""
            for name in module.split("::"):
                if f"mod {name};" not in files[parent]:
                    files[parent] += f"mod {name};"
                folder += f"{name}/"
                parent = f"{folder}mod.rs"
                files.setdefault(parent, "")
        files[f"{importer.replace('::', '/')}/mod.rs"] += f"use crate::{imported}::Item;"
        return broken_rules(files)

    def test_imports_point_down(self) -> None:
        for folder, prefix, high, low in [("src", "", "format", "sys"), ("src/runtime", "runtime::", "ops", "base")]:
            with self.subTest(folder):
                self.assertEqual(self.rules_broken_by(prefix + high, prefix + low), [])
                expected = f"in {folder}, {low} may not import {high}, which is not below it"
                self.assertEqual(self.rules_broken_by(prefix + low, prefix + high), [expected])

    def test_algorithms_and_modes_do_not_import_their_peers(self) -> None:
        expected = "in src, predict may not import lockset, which is not below it"
        self.assertEqual(self.rules_broken_by("predict", "lockset"), [expected])
        expected = "in src/runtime/modes, a may not import b, which is not below it"
        self.assertEqual(self.rules_broken_by("runtime::modes::a::inner", "runtime::modes::b"), [expected])

    def test_hooks_enter_the_runtime_in_one_place(self) -> None:
        self.assertEqual(self.rules_broken_by("hooks", "runtime::entry::start"), [])
        expected = "src/hooks may import nothing of src/runtime but src/runtime/entry"
        self.assertEqual(self.rules_broken_by("hooks", "runtime::ops"), [expected])

    def test_a_new_folder_needs_a_layer(self) -> None:
        expected = "src/new has no layer: add it to LAYERS in scripts/imports/rules.py"
        self.assertEqual(self.rules_broken_by("new", "sys"), [expected])
