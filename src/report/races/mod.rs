//! Reports of races: as text, as JSON and as an HTML page. All three show the same groups.

pub mod explorer;
mod groups;
mod json;
mod resolver;
mod text;
mod variable;

pub use groups::Report;
pub use json::json;
pub use resolver::SiteResolver;
pub use text::text;
