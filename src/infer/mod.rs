//! Making effects files: from C source by static analysis, or from observed runs.
//!
//! The stages of inference, in order: `sources` runs clang, `ir` reads its output, `points_to` finds what
//! pointers can be, `steps` finds the calls that matter, `naming` names their locks, `sites` finds them in
//! the binary, `shape` turns each control-flow graph into an effect, and `emit` puts the file together.

pub mod coverage;
mod emit;
mod ir;
mod names;
mod naming;
pub mod observed;
mod paths;
mod points_to;
mod shape;
mod sites;
pub mod sources;
mod steps;
mod union_find;

use crate::format::effects::Effects;
use anyhow::Result;
use std::path::Path;

pub struct Inferred {
    /// An effects file.
    pub text: String,
    /// The functions of the binary that lock but have no source, each with how many sites.
    pub uncovered: Vec<(String, usize)>,
    pub has_line_numbers: bool,
}

/// `annotations` is an effects file for functions that have no source, with its text.
pub fn infer(binary: &Path, units: &[sources::Unit], annotations: (&Effects, &str)) -> Result<Inferred> {
    let binary = sites::BinaryFile::open(binary)?;
    let mut program = ir::Program::default();
    sources::compile(units, binary.foreign_target(), |unit, text| program.add_unit(&unit.file, text))?;
    binary.check_sources(&program)?;
    let pointers = points_to::PointsTo::solve(&program);
    let steps = steps::Steps::find(&program, &pointers, annotations.0);
    let located = binary.locate(&program, &steps);
    let text = emit::file(&binary, &steps, &located, annotations);
    Ok(Inferred { text, uncovered: located.uncovered, has_line_numbers: located.has_line_numbers })
}
