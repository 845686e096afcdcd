//! Runs the programs in c-tests/ under the real library and the real command.

mod android;
mod command;
mod detection;
mod effects_files;
mod effects_generated;
mod effects_inferred;
mod effects_learned;
mod faults;
mod generated;
mod hang_kinds;
mod harness;
mod history;
mod immunity;
mod jail;
mod platforms;
mod predict;
mod process;
mod real_programs;
mod settings;
mod signatures;
mod starvation;
mod synthetic;
mod system_wide;
mod target;
mod transparency;
