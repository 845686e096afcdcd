//! A C or C++ program as far as locks need it, read from clang's unoptimized LLVM text.
//!
//! Reading the text needs no LLVM library, and works for typed pointers (up to clang 14) and opaque ones.

mod function;
mod layout;
mod metadata;
mod model;
mod simplify;
mod tokens;
mod unit;

pub use layout::Field;
pub use model::*;
