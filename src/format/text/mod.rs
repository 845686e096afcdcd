//! Small conversions of text that the library and the command share. The library runs the code for dates, patterns and
//! percent coding too, and a crate for any of them would make it larger in every protected process.

// The library and the command each use only some of these.
#![cfg_attr(not(all(dimmunix_preload, feature = "cli")), allow(unused_imports))]

mod date;
mod display;
mod encoding;
mod pattern;
mod word;

pub use date::timestamp;
pub use display::{
    alternatives, is_deceptive, not_one_of, printable, printable_file_name, printable_path, quoted,
    shell_word,
};
pub use encoding::normalized;
pub use pattern::fits_pattern;
pub use word::{from_word, path_from_word, path_to_word, string_from_word, to_word};
