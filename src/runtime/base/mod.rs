pub mod filter;
pub mod log;
pub mod lossy_set;
pub mod rare_cell;
pub mod settings;
