//! Reports of races: as text, as JSON and as an HTML page. All three show the same groups.

mod code;
pub mod explorer;
mod groups;
mod json;
mod text;
mod variable;

pub use code::Code;
pub use groups::Report;
pub use json::json;
pub use text::text;
