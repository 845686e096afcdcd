//! Enums whose variants have a fixed word in files and settings.

/// Declares the enum together with its words, so that the reader, the writer and the error messages cannot disagree.
macro_rules! keywords {
    ($(#[$about:meta])* $type:ident { $($(#[$note:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $type { $($(#[$note])* $variant,)* }

        impl $type {
            /// Every keyword, for a message about a wrong one.
            #[allow(dead_code)]
            pub const KEYWORDS: &[&str] = &[$($word),*];

            pub fn keyword(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }

            /// Letter case does not matter.
            pub fn parse(word: &str) -> Option<Self> {
                [$(Self::$variant),*].into_iter().find(|value| word.eq_ignore_ascii_case(value.keyword()))
            }
        }
    };
}
pub(super) use keywords;
