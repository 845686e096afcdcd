//! The reports of the inspector and the watcher: what threads wait for, as text and as JSON.

mod advice;
mod groups;
mod json;
mod phrases;
mod text;

pub use groups::{is_users_code, symbols_for};
pub use json::render as json;
pub use text::{hang, render as text};
