//! How the long stages of the analysis show their progress.

/// Is told a stage and how much of it is done, of how much.
pub type ProgressCallback<'a> = &'a dyn Fn(&'static str, usize, usize);
