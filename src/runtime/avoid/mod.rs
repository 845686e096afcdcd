pub mod admission;
pub mod learn;
pub mod retry;
pub mod sites;
pub mod stall;
pub mod yielding;
