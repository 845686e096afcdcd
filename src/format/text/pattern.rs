//! Wildcard patterns. Matching does not allocate or recurse, and takes at most quadratic time.

/// Whether `pattern` matches the whole of `text`. `*` stands for any bytes and `?` for one, and nothing escapes them.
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
