//! The tokens of a line of LLVM text, and their brackets.

pub type Tokens<'a, 'b> = &'b [&'a str];

pub fn split(line: &str) -> Vec<&str> {
    let (bytes, mut tokens, mut at) = (line.as_bytes(), Vec::new(), 0);
    while at < bytes.len() && bytes[at] != b';' {
        let start = at;
        while bytes.get(at).is_some_and(|byte| !b" \t,()[]{}<>*=;".contains(byte)) {
            at += 1;
            if bytes[at - 1] == b'"' {
                at = line[at..].find('"').map_or(line.len(), |length| at + length + 1);
            }
        }
        at = at.max(start + 1);
        if !bytes[start].is_ascii_whitespace() {
            tokens.push(&line[start..at]);
        }
    }
    tokens
}

fn nesting(token: &str) -> i32 {
    match token {
        "(" | "[" | "{" | "<" => 1,
        ")" | "]" | "}" | ">" => -1,
        _ => 0,
    }
}

/// How many of the tokens make up the first one's group. That is 1 unless it is a bracket.
pub fn group_length<'a>(tokens: impl IntoIterator<Item = &'a &'a str>) -> usize {
    let (mut depth, mut length) = (0, 0);
    for token in tokens {
        (depth, length) = (depth + nesting(token), length + 1);
        if depth == 0 {
            break;
        }
    }
    length
}

/// What stands before the last group, and what is inside it.
pub fn last_group<'a, 'b>(tokens: Tokens<'a, 'b>) -> (Tokens<'a, 'b>, Tokens<'a, 'b>) {
    let (before, group) = tokens.split_at(tokens.len() - group_length(tokens.iter().rev()));
    (before, inside(group))
}

pub fn inside<'a, 'b>(group: Tokens<'a, 'b>) -> Tokens<'a, 'b> {
    group.get(1..group.len().saturating_sub(1)).unwrap_or_default()
}

/// Splits at the commas outside brackets.
pub fn operands<'a, 'b>(tokens: Tokens<'a, 'b>) -> Vec<Tokens<'a, 'b>> {
    let mut depth = 0;
    let is_comma = |token: &&str| {
        depth += nesting(token);
        depth == 0 && *token == ","
    };
    tokens.split(is_comma).filter(|operand| !operand.is_empty()).collect()
}

/// The type at the start, and the rest.
pub fn split_type<'a, 'b>(tokens: Tokens<'a, 'b>) -> (Tokens<'a, 'b>, Tokens<'a, 'b>) {
    let mut length = group_length(tokens);
    while let Some(&"*" | &"(" | &"addrspace") = tokens.get(length) {
        length += group_length(&tokens[length..]);
    }
    tokens.split_at(length)
}

pub fn without_words<'a, 'b>(tokens: Tokens<'a, 'b>, words: &[&str]) -> Tokens<'a, 'b> {
    let start = tokens.iter().position(|token| !words.contains(token)).unwrap_or(tokens.len());
    let end = tokens.iter().rposition(|token| !words.contains(token)).map_or(start, |last| last + 1);
    &tokens[start..end]
}

/// The text of a name or string, without its sign and quotes.
pub fn unquote(token: &str) -> String {
    let (mut bytes, mut rest) =
        (Vec::new(), token.trim_start_matches(['%', '@']).trim_matches('"').as_bytes());
    while let [first, tail @ ..] = rest {
        let escaped =
            || u8::from_str_radix(str::from_utf8(tail.get(..2)?).ok()?, 16).ok().filter(|_| *first == b'\\');
        let (byte, length) = escaped().map_or((*first, 1), |byte| (byte, 3));
        bytes.push(byte);
        rest = &rest[length..];
    }
    // A leading 1 marks a name given with `asm`.
    String::from_utf8_lossy(bytes.strip_prefix(&[1]).unwrap_or(&bytes)).into()
}
