pub mod abandoned;
pub mod acquire;
pub mod block;
pub mod condition;
pub mod lifecycle;
pub mod release;
