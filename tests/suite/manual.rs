//! Keeps README.md and docs/ true.
//!
//! Every `console` block is a transcript. A page's commands run in order in one directory, which stands for a
//! checkout, and must print what the page shows. A line of `...` stands for any lines. A `diff` block is applied to
//! the sample that it names, and a `cpp` block must be a quotation from bank.cpp. Every command runs under the
//! suite's time limit.

use crate::harness::{COMMAND, DEADLOCK, Run, TestDir};
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const SAMPLES: &str = "c-tests/manual";
const WALKTHROUGH: &str = "docs/walkthrough.md";
/// The samples get their schedules by sleeping, as real programs do, and a busy machine can upset that.
const ATTEMPTS: usize = 5;
const TIMED_OUT: i32 = 124;
const ID_DIGITS: usize = 16;

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

fn files_in(directory: &str) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(Path::new(ROOT).join(directory)).unwrap();
    entries.map(move |entry| format!("{directory}/{}", entry.unwrap().file_name().display()))
}

fn docs() -> impl Iterator<Item = String> {
    files_in("docs").filter(|path| path.ends_with(".md"))
}

/// The language and the content of each fenced block.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("\n```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

fn prose(page: &str) -> String {
    page.split("\n```").step_by(2).collect()
}

fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn signature_ids(text: &str) -> impl Iterator<Item = &str> {
    text.split_whitespace().filter(|word| word.len() == ID_DIGITS && is_hex(word))
}

/// Replaces addresses, build ids and signature ids.
fn mask_hex(word: &str) -> String {
    let is_separator = |c: char| !c.is_ascii_alphanumeric();
    let mask = |piece: &str| {
        let token = piece.trim_end_matches(is_separator);
        let varies = token.starts_with("0x") || token.len() >= 12 && is_hex(token);
        if varies { format!("#{}", &piece[token.len()..]) } else { piece.into() }
    };
    word.split_inclusive(is_separator).map(mask).collect()
}

fn mask_word(before: &str, word: &str, after: &str) -> String {
    let is_numeric = word.starts_with(|c: char| c.is_ascii_digit());
    let is_time = is_numeric && (word.ends_with('Z') || word.contains('.') && word.parse::<f64>().is_ok());
    // A Java object is named by its class and its identity hash.
    if let Some((class, _)) = word.split_once('@').filter(|_| before == "monitor") {
        return class.into();
    }
    if is_time || is_numeric && (["(pid", "thread"].contains(&before) || after == "accesses") {
        return "#".into();
    }
    // The versions of system libraries and the line numbers of system headers vary as well as the directories.
    if word.trim_start_matches('(').starts_with('/') || word.contains(".so.") {
        return mask_hex(word)
            .rsplit('/')
            .next()
            .unwrap()
            .replace(|c: char| c.is_ascii_digit() || c == '.', "");
    }
    mask_hex(word)
}

/// The lines, without what varies between runs and machines. That includes the width of columns.
fn masked(text: &str) -> Vec<String> {
    const DEEPEST_INDENT: usize = 8;
    let mask_line = |line: &str| {
        let indent = (line.len() - line.trim_start().len()).min(DEEPEST_INDENT);
        let words: Vec<_> = [""].into_iter().chain(line.split_whitespace()).chain([""]).collect();
        let words: Vec<_> = words.windows(3).map(|near| mask_word(near[0], near[1], near[2])).collect();
        " ".repeat(indent) + &words.join(" ")
    };
    text.lines().map(mask_line).collect()
}

fn agrees(shown: &[String], printed: &[String]) -> bool {
    match shown.split_first() {
        None => printed.is_empty(),
        Some((line, rest)) if line == "..." => (0..=printed.len()).any(|at| agrees(rest, &printed[at..])),
        Some((line, rest)) => printed.first() == Some(line) && agrees(rest, &printed[1..]),
    }
}

/// Somebody who types a page's commands.
struct Reader {
    dir: TestDir,
    /// The exit status of each command so far.
    statuses: Vec<i32>,
    /// The real id of each signature that the page has shown. Ids depend on the compiler.
    ids: BTreeMap<String, String>,
}

impl Reader {
    fn new() -> Self {
        let dir = TestDir::new();
        fs::create_dir_all(dir.path(SAMPLES)).unwrap();
        files_in(SAMPLES).for_each(|sample| _ = dir.write(&sample, &read(&sample)));
        Self { dir, statuses: Vec::new(), ids: BTreeMap::new() }
    }

    fn enter(&mut self, command: &str, shown: &str) -> Result<(), String> {
        let command =
            self.ids.iter().fold(command.to_owned(), |text, (shown, real)| text.replace(shown, real));
        // Each command has a shell of its own, in which `$?` must still be the previous command's status.
        let previous = self.statuses.last().unwrap_or(&0);
        let script = format!("exec 2>&1; PATH=$1:$PATH; (exit {previous}); {command}");
        let directory = Path::new(COMMAND).parent().unwrap();
        let output = self.dir.native("bash").args(["-c", &script, "bash"]).arg(directory).run();
        self.statuses.push(output.status);
        let ids = signature_ids(shown).zip(signature_ids(&output.stdout));
        self.ids.extend(ids.map(|(shown, real)| (shown.into(), real.into())));
        if [0, DEADLOCK, TIMED_OUT].contains(&output.status)
            && agrees(&masked(shown), &masked(&output.stdout))
        {
            return Ok(());
        }
        Err(format!(
            "`{command}` exits {} and prints:\n{}\nThe page shows:\n{shown}",
            output.status, output.stdout
        ))
    }

    /// The diff has a header of three lines and one hunk.
    fn apply(&self, diff: &str) {
        let path = diff.lines().find_map(|line| line.strip_prefix("+++ b/")).unwrap();
        let without = |mark: char| -> String {
            let lines = diff.lines().skip(3).filter(|line| !line.starts_with(mark));
            lines.map(|line| format!("{}\n", &line[1..])).collect()
        };
        let (source, old, new) = (self.dir.read(path), without('+'), without('-'));
        assert!(source.contains(&old), "{path} does not have:\n{old}");
        self.dir.write(path, &source.replace(&old, &new));
    }

    fn follow(mut self, page: &str) -> Result<Vec<i32>, String> {
        for (language, content) in blocks(page) {
            match language {
                "console" => {
                    for step in content.strip_prefix("$ ").expect("a command").split("\n$ ") {
                        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
                        self.enter(command, shown)?;
                    }
                }
                "diff" => self.apply(content),
                "cpp" => {
                    assert!(read(format!("{SAMPLES}/bank.cpp")).contains(content), "misquoted:\n{content}")
                }
                _ => {}
            }
        }
        Ok(self.statuses)
    }
}

/// Returns the exit status of each command.
fn check_transcripts(path: &str) -> Vec<i32> {
    let (page, mut problem) = (read(path), String::new());
    assert!(has_transcript(&page), "{path} has no transcript");
    for _ in 0..ATTEMPTS {
        match Reader::new().follow(&page) {
            Ok(statuses) => return statuses,
            Err(latest) => problem = latest,
        }
    }
    panic!("{path}: {problem}");
}

fn has_transcript(page: &str) -> bool {
    blocks(page).any(|(language, _)| language == "console")
}

#[test]
fn the_readme_shows_a_real_report_and_a_run_that_survives() {
    // The compiler, the program by itself, its first run under Dimmunix, and its second.
    assert_eq!(check_transcripts("README.md"), [0, TIMED_OUT, DEADLOCK, 0]);
}

#[test]
fn the_walkthrough_works_as_written() {
    check_transcripts(WALKTHROUGH);
}

#[test]
fn the_examples_of_the_other_pages_work_as_written() {
    for path in docs().filter(|path| path != WALKTHROUGH && has_transcript(&read(path))) {
        check_transcripts(&path);
    }
}

#[test]
fn masking_hides_only_what_varies() {
    let is_same = |shown: &str, printed: &str| agrees(&masked(shown), &masked(printed));
    assert!(is_same("in bank (pid 7): at bank+0x14", "in bank (pid 1234): at bank+0x2f0"));
    assert!(is_same("in /a/bank-ac31f5a50917.history", "in /b/c/bank-0123456789ab.history"));
    assert!(is_same("first\n...\nlast", "first\nsecond\nthird\nlast"));
    for (shown, printed) in [
        ("--> c-tests/manual/bank.cpp:28:5", "--> c-tests/manual/bank.cpp:29:5"),
        ("a cycle of 2 threads", "a cycle of 3 threads"),
        ("thread 7 \"teller\"", "thread 7 \"auditor\""),
        ("in /a/team.history", "in /a/bank.history"),
        ("    lock journal", "                    lock journal"),
        ("first", "first\nsecond"),
        ("first\n...\nlast", "first\nsecond"),
    ] {
        assert!(!is_same(shown, printed), "{shown:?} passes for {printed:?}");
    }
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &str) -> Vec<String> {
    let anchor = |heading: &str| {
        let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

fn links(page: &str) -> Vec<String> {
    prose(page).split("](").skip(1).map(|rest| rest.split(')').next().unwrap().into()).collect()
}

/// Whether `link`, a path with or without an anchor, leads somewhere from `page`.
fn resolves(page: &str, link: &str) -> bool {
    let page = Path::new(ROOT).join(page);
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page } else { page.with_file_name(file) };
    target.exists() && (anchor.is_empty() || anchors(&read(&target)).contains(&anchor.into()))
}

#[test]
fn every_relative_link_resolves() {
    let mut broken = Vec::new();
    for path in docs().chain(["README.md".into()]) {
        let relative = links(&read(&path)).into_iter().filter(|link| !link.contains("://"));
        broken.extend(relative.filter(|link| !resolves(&path, link)).map(|link| format!("{path}: {link}")));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_page_that_the_code_names_exists() {
    let pattern = r"\bdocs/[a-z-]+\.md(#[a-z0-9-]+)?";
    let dir = TestDir::new();
    let mut search = dir.native("grep");
    search.current_dir(ROOT).args(["-rIoE", pattern, "src", "include", "scripts", "tests", "c-tests"]);
    for line in search.run().is_clean().stdout.lines() {
        assert!(resolves("README.md", line.split_once(':').unwrap().1), "{line}");
    }
}

#[test]
fn the_readme_links_to_every_page() {
    let links = links(&read("README.md"));
    docs().for_each(|path| assert!(links.contains(&path), "the README does not link to {path}"));
}
