//! Demangles C++ and Rust symbols. Text that is not a mangled symbol is never changed.

use crate::format::signature::Resource;

/// What compilers put before the first symbol of a file, to name the function that initializes its globals.
const INITIALIZER: &str = "_GLOBAL__sub_I_";

/// The demanglers also accept a bare type, and would turn a lock named `m` into "unsigned long". So they get only
/// what starts like a symbol: `_Z` in C++ and older Rust, and `_R` in newer Rust.
fn demangled(symbol: &str) -> Option<String> {
    let is_mangled = symbol.starts_with("_Z") || symbol.starts_with("_R");
    let name = is_mangled.then(|| addr2line::demangle_auto(symbol.into(), None))?;
    (name != symbol).then(|| name.into())
}

/// Demangles one symbol. A suffix such as `+0x30`, `@GLIBCXX_3.4` or `.0` is kept.
pub fn demangle(symbol: &str) -> String {
    if let Some(first) = symbol.strip_prefix(INITIALIZER) {
        return INITIALIZER.to_owned() + &demangle(first);
    }
    let before = |ends: &[char]| {
        let (name, suffix) = symbol.split_at(symbol.find(ends).unwrap_or(symbol.len()));
        Some(demangled(name)? + suffix)
    };
    before(&['+', '@']).or_else(|| before(&['+', '@', '.'])).unwrap_or_else(|| symbol.into())
}

/// Demangles every symbol in a line of text.
pub fn demangle_words(text: &str) -> String {
    let is_separator = |c: char| !c.is_alphanumeric() && !"_.$".contains(c);
    let piece = |piece: &str| {
        let word = piece.trim_end_matches(is_separator);
        demangle(word) + &piece[word.len()..]
    };
    text.split_inclusive(is_separator).map(piece).collect()
}

/// Demangles the name of what a thread holds or wants. The name of a joined thread is not a symbol, and stays.
pub fn resource_name(resource: Resource, name: &str) -> String {
    if resource == Resource::Thread { name.into() } else { demangle(name) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_mangled_names_change_and_all_of_them_do() {
        for plain in ["m", "f", "Pi", "St4lock", "ZN1aE", "RNvC1a1b", "_Zone", "_Read", "m+0x28", "x.0", ""] {
            assert_eq!(demangle(plain), plain);
        }
        for (symbol, name) in [
            ("_ZL1m", "m"),
            ("_ZN4bank6ledgerE+0x28", "bank::ledger+0x28"),
            ("_ZZ4mainE4lock", "main::lock"),
            ("_ZSt4cout@GLIBCXX_3.4", "std::cout@GLIBCXX_3.4"),
            ("_Z4posti.constprop.0", "post(int) [clone .constprop.0]"),
            ("_GLOBAL__sub_I__Z4posti", "_GLOBAL__sub_I_post(int)"),
            ("_ZN4bank4LOCK17h0123456789abcdefE", "bank::LOCK"),
            ("_RNvCs1234_4bank4LOCK", "bank::LOCK"),
        ] {
            assert_eq!(demangle(symbol), name);
        }
        assert!(demangle("_ZL4lock.0").starts_with("lock"));
        assert_eq!(
            demangle_words("  _Z4posti+0x1c (m+0x9), {_ZL1m[*], f}"),
            "  post(int)+0x1c (m+0x9), {m[*], f}"
        );
    }
}
