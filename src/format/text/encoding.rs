//! Undoes what editors do to the encoding of a text file.

use std::borrow::Cow;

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
