pub mod confirm;
pub mod effects;
pub mod observe;
pub mod predict;
pub mod trace;
