//! Predicted deadlocks as a Graphviz graph, with one cluster for each signature.

use super::demangle::resource_name;
use super::side::{holding_frame, waiting_frame};
use super::stack::brief;
use super::symbols::Symbols;
use crate::format::signature::{Frame, Signature};
use crate::format::text::printable;
use crate::format::wording;

/// The graph has a node for each lock, and an edge from what a thread holds to what it asks for.
pub fn export(signatures: &[Signature], symbols: &Symbols) -> String {
    let escape =
        |text: &str| printable(text).replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
    let mut out = String::from(
        "digraph deadlocks {\n  node [shape=box, style=rounded, fontname=\"sans-serif\"];\n  edge [fontname=\"sans-serif\", fontsize=10];\n",
    );
    for (number, signature) in signatures.iter().enumerate() {
        out += &format!("  subgraph cluster_{number} {{\n    label=\"signature {}\";\n", signature.id);
        for (index, side) in signature.sides.iter().enumerate() {
            let at =
                |frame: Option<&Frame>| escape(&frame.map(|frame| brief(frame, symbols)).unwrap_or_default());
            let (thread, next) =
                (escape(&wording::thread(&side.thread)), (index + 1) % signature.sides.len());
            out += &format!(
                "    lock_{number}_{index} [label=\"{}\"];\n",
                escape(&resource_name(side.holds, &side.held_name))
            );
            out += &format!(
                "    lock_{number}_{index} -> lock_{number}_{next} [label=\" {thread}\\l holds from {}\\l asks at {}\\l\"];\n",
                at(holding_frame(side)),
                at(waiting_frame(side))
            );
        }
        out += "  }\n";
    }
    out + "}\n"
}
