//! What the library and the command both read and write. docs/history.md specifies the history.

mod conflict;
pub mod effects;
pub mod file_kind;
pub mod history;
pub mod incident;
mod keywords;
pub mod location;
pub mod observation;
mod problem;
pub mod settings;
pub mod settings_file;
pub mod signature;
pub mod store;
pub mod suppressions;
pub mod text;
mod text_file;
pub mod trace;
pub mod wording;
