pub mod foreign_libc;
pub mod fork;
pub mod modes;
pub mod start;
