//! Keeps a variable that threads often write away from those that they only read.

#[repr(align(64))]
pub struct CacheLine<T>(pub T);
