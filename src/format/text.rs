//! Names from programs and files, made safe for files, terminals and shells.

use std::borrow::Cow;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Characters that move the cursor, reorder text or cannot be seen.
fn is_deceptive(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// Any bytes as one word of UTF-8. Spaces and the like become `%XX`, and nothing at all becomes `-`.
pub fn to_word(bytes: &[u8]) -> String {
    match bytes {
        b"" => return "-".into(),
        b"-" => return "%2d".into(),
        _ => {}
    }
    let mut word = String::new();
    let escape = |word: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(word, "%{byte:02x}");
        }
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '%' || c.is_whitespace() || is_deceptive(c) {
                escape(&mut word, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                word.push(c);
            }
        }
        escape(&mut word, chunk.invalid());
    }
    word
}

pub fn from_word(word: &str) -> Vec<u8> {
    let (mut bytes, mut rest) = (Vec::new(), if word == "-" { &[] } else { word.as_bytes() });
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    while let [first, tail @ ..] = rest {
        let escaped = || Some((digit(tail.first()?)? * 16 + digit(tail.get(1)?)?) as u8);
        let (byte, length) =
            if *first == b'%' { escaped().map_or((b'%', 1), |byte| (byte, 3)) } else { (*first, 1) };
        bytes.push(byte);
        rest = &rest[length..];
    }
    bytes
}

pub fn string_from_word(word: &str) -> String {
    String::from_utf8_lossy(&from_word(word)).into()
}

/// Text that a terminal shows as it is.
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

/// A file's content as UTF-8 without a byte-order mark. Some editors save as UTF-16.
pub fn normalized(content: &[u8]) -> Cow<'_, [u8]> {
    let (units, unit): (_, fn([u8; 2]) -> u16) = match content {
        [0xff, 0xfe, units @ ..] => (units, u16::from_le_bytes),
        [0xfe, 0xff, units @ ..] => (units, u16::from_be_bytes),
        _ => return content.strip_prefix("\u{feff}".as_bytes()).unwrap_or(content).into(),
    };
    let (pairs, odd) = units.as_chunks();
    // Damage can start with the same two bytes, and must be kept as it is.
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if odd.is_empty() && text.contains("dimmunix") => text.into_bytes().into(),
        _ => content.into(),
    }
}

/// In a pattern, `*` stands for any bytes and `?` for one.
pub fn fits_pattern(pattern: &[u8], text: &[u8]) -> bool {
    let (mut at, mut position, mut star) = (0, 0, None);
    while position < text.len() {
        match (pattern.get(at), star) {
            (Some(b'*'), _) => (at, star) = (at + 1, Some((at + 1, position))),
            (Some(&byte), _) if byte == b'?' || byte == text[position] => {
                (at, position) = (at + 1, position + 1)
            }
            (_, Some((after, tried))) => (at, position, star) = (after, tried + 1, Some((after, tried + 1))),
            _ => return false,
        }
    }
    pattern[at..].iter().all(|&byte| byte == b'*')
}

/// RFC 3339, in UTC.
pub fn timestamp(seconds_since_epoch: u64) -> String {
    let (mut days, time) = (seconds_since_epoch / 86_400, seconds_since_epoch % 86_400);
    let (mut year, mut month) = (1970u32, 1);
    loop {
        let leap = year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
        let length = [31, 28 + u64::from(leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month - 1];
        if days < length {
            break;
        }
        days -= length;
        (year, month) = if month == 12 { (year + 1, 1) } else { (year, month + 1) };
    }
    format!("{year}-{month:02}-{:02}T{:02}:{:02}:{:02}Z", days + 1, time / 3600, time / 60 % 60, time % 60)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use std::ffi::OsStr;

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]
        #[test]
        fn any_bytes_survive_as_one_word(bytes in prop_oneof![any::<Vec<u8>>(), ".*".prop_map(String::into_bytes)]) {
            let word = to_word(&bytes);
            prop_assert_eq!(word.split_whitespace().collect::<Vec<_>>(), [word.as_str()]);
            prop_assert_eq!(from_word(&word), bytes);
        }
    }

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

    #[test]
    fn timestamps_know_leap_years() {
        assert_eq!(timestamp(0), "1970-01-01T00:00:00Z");
        assert_eq!(timestamp(1_709_251_199), "2024-02-29T23:59:59Z");
        assert_eq!(timestamp(4_107_542_400), "2100-03-01T00:00:00Z");
    }
}
