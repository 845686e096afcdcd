//! Making effects files: from C and C++ source by static analysis, or from observed runs.
//!
//! The stages of inference, in order:
//!
//! | Module | Job |
//! |---|---|
//! | `sources`, `ir` | runs clang, and reads its output |
//! | `cloning`, `allocators`, `points_to` | finds what pointers can be |
//! | `steps`, `writes` | finds the calls that matter, and the memory that each may change |
//! | `threading` | follows each function's paths, with its wrappers and guards |
//! | `binary`, `matching`, `sites`, `variables` | finds the functions, calls and variables in the binary |
//! | `operands`, `naming` | names the locks |
//! | `frames`, `with`, `shape`, `emit` | writes the file |

mod allocators;
mod binary;
mod cloning;
pub mod coverage;
mod emit;
mod frames;
mod ir;
mod matching;
mod names;
mod naming;
pub mod observed;
mod operands;
mod points_to;
mod primitives;
mod shape;
mod sites;
pub mod sources;
mod steps;
mod targets;
mod threading;
mod union_find;
mod variables;
mod with;
mod writes;

pub use frames::IN_WRAPPER;

use crate::format::effects::Effects;
use anyhow::Result;
use std::collections::BTreeMap;
use std::path::Path;

pub struct Inferred {
    /// An effects file.
    pub text: String,
    /// The functions of the binary that lock but have no source, each with how many sites.
    pub uncovered: Vec<(String, usize)>,
    pub has_line_numbers: bool,
}

/// The functions that have a hand-written effect, each with whether it uses each parameter.
fn annotated(program: &ir::Program, annotations: &Effects) -> BTreeMap<ir::GlobalId, Vec<bool>> {
    let mut found = BTreeMap::new();
    for function in annotations.functions.iter().filter(|function| function.path.is_empty()) {
        let named = (0..program.globals.len())
            .filter(|&id| program.globals[id].name == annotations.symbols[function.symbol].name);
        found.extend(named.map(|id| {
            (id, function.parameters.clone().map(|it| annotations.variables[it] != "_").collect())
        }));
    }
    found
}

/// `annotations` is an effects file for functions that have no source, with its text.
pub fn infer(binary: &Path, units: &[sources::Unit], annotations: (&Effects, &str)) -> Result<Inferred> {
    let binary = binary::BinaryFile::open(binary)?;
    let mut program = ir::Program::default();
    sources::compile(units, binary.foreign_target(), |unit, text| {
        program.add_unit(&unit.file, text, unit.language == Some(sources::Language::Cpp))
    })?;
    program.link();
    binary.check_sources(&program)?;
    let annotated = annotated(&program, annotations.0);
    let cloning = cloning::Cloning::choose(&program).without(annotated.keys().copied());
    let pointers = points_to::PointsTo::solve(&program, &cloning);
    let steps = steps::Steps::find(&pointers, &annotated);
    let located = sites::locate(&binary, &steps);
    let text = emit::file(&binary, &steps, threading::thread(&steps), &located, annotations);
    Ok(Inferred { text, uncovered: located.uncovered, has_line_numbers: located.has_line_numbers })
}
