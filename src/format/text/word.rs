//! Percent coding, which makes any bytes one word of a line-oriented file. Decoding gives back the same bytes.
//!
//! Unlike in a URL, characters outside ASCII stay as they are, so that people can read their names and paths.

use super::display::is_deceptive;
use std::ffi::OsString;
use std::fmt::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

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
    if word != "-" && !word.as_bytes().contains(&b'%') {
        return word.into();
    }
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

pub fn path_to_word(path: &Path) -> String {
    to_word(path.as_os_str().as_bytes())
}

pub fn path_from_word(word: &str) -> PathBuf {
    OsString::from_vec(from_word(word)).into()
}

pub fn string_from_word(word: &str) -> String {
    String::from_utf8_lossy(&from_word(word)).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]
        #[test]
        fn any_bytes_survive_as_one_word(bytes in prop_oneof![any::<Vec<u8>>(), ".*".prop_map(String::into_bytes)]) {
            let word = to_word(&bytes);
            prop_assert_eq!(word.split_whitespace().collect::<Vec<_>>(), [word.as_str()]);
            prop_assert_eq!(from_word(&word), bytes);
        }
    }
}
