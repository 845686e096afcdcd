pub mod file;
pub mod mentions;
pub mod paths;
pub mod reload;
pub mod table;
