//! The signatures that this process has loaded or learned, and the files that they come from and go to.

pub mod active;
pub mod builds;
mod carry;
pub mod counts;
mod dormant;
pub mod file;
pub mod later_modules;
pub mod match_set;
pub mod mentions;
mod needs;
mod parse;
pub mod paths;
pub mod predictor;
mod present;
pub mod reload;
pub mod table;
pub mod thin_claim;
pub mod yield_limit;
