//! The optional modes. Each implements `ops::observer::Observer`, has a `start` function, and imports no other.
//!
//! | Mode | Job |
//! |---|---|
//! | `effects` | Avoids even the first hang, by future locksets |
//! | `observe` | Collects what `dimmunix effects learn` makes an effects file from |
//! | `predict` | Finds deadlocks that another schedule would have |
//! | `confirm` | Steers the program into a predicted deadlock |
//! | `trace` | Records the order of synchronization, or replays it |

pub mod confirm;
pub mod effects;
pub mod observe;
pub mod predict;
pub mod trace;
