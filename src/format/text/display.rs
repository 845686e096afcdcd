//! Names from programs and files, made safe for files, terminals and shells.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Characters that move the cursor, reorder text or cannot be seen.
pub fn is_deceptive(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// Escapes the characters with which a name could control the terminal or forge a line of a report.
pub fn printable(text: &str) -> String {
    let mut shown = String::new();
    for c in text.chars() {
        if is_deceptive(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// A sentence that names a wrong word and the valid ones. It is safe to print.
pub fn not_one_of(word: &str, what: &str, valid: &[&str]) -> String {
    format!("{} is not {what}; write {}", quoted(word), alternatives(valid))
}

/// The start of a word from a file, for a message.
pub fn quoted(word: &str) -> String {
    format!("`{}`", printable(&word.chars().take(40).collect::<String>()))
}

/// As in "wait, exit or abort".
pub fn alternatives(words: &[&str]) -> String {
    match words {
        [others @ .., last] if !others.is_empty() => format!("{} or {last}", others.join(", ")),
        _ => words.concat(),
    }
}

pub fn printable_path(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

pub fn printable_file_name(path: &Path) -> String {
    printable(&path.file_name().unwrap_or_default().to_string_lossy())
}

/// A path as one argument of a shell command.
pub fn shell_word(path: &Path) -> String {
    let bytes = path.as_os_str().as_bytes();
    match str::from_utf8(bytes) {
        Ok(text)
            if !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-+".contains(c)) =>
        {
            text.into()
        }
        Ok(text) if !text.chars().any(is_deceptive) => format!("'{}'", text.replace('\'', r"'\''")),
        _ => format!("$'{}'", bytes.escape_ascii()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::ffi::OsStr;

    #[test]
    fn a_shell_reads_back_what_was_quoted() {
        for name in [&b"/plain/a.b"[..], b"a b'c$(false)`x`", b"new\nline\x1b[2J'\\", b"\xff\xfe"] {
            let word = shell_word(Path::new(OsStr::from_bytes(name)));
            assert_eq!(word, printable(&word));
            let echoed = std::process::Command::new("bash")
                .args(["-c", &format!("printf %s {word}")])
                .output()
                .unwrap();
            assert_eq!(echoed.stdout, name);
        }
    }
}
