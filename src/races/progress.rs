//! How the long stages of the analysis show their progress.

/// Receives the name of a stage, how many of its steps are done, and how many it has.
pub type ProgressCallback<'a> = &'a dyn Fn(&'static str, usize, usize);
