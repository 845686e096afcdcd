//! Future locksets, over plain ids and addresses.

pub mod climb;
mod flow;
pub mod grant;
pub mod program;
pub mod stack;
mod state;
#[cfg(test)]
mod tests;
