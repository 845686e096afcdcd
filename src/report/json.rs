//! Signatures as JSON. docs/usage.md lists the fields, which are kept for good.

use super::demangle::resource_name;
pub use super::status::StoredSignature;
use super::symbols::Symbols;
use crate::format::signature::{Cure, Evidence, Frame, Module, Resource, Side};
use serde_json::{Value, json};
use std::sync::Arc;

fn name(name: &str) -> Option<&str> {
    Some(name).filter(|name| !name.is_empty())
}

/// `with_source` adds functions, files and lines, which is slow for a large history.
pub fn signatures(found: &[StoredSignature], symbols: &Symbols, with_source: bool) -> String {
    let frame = |frame: &Frame| {
        let mut value = json!({ "module": frame.module.identity, "offset": frame.offset });
        if with_source {
            let places = symbols.places(frame).into_iter();
            value["source"] = places
                .map(|place| json!({ "function": place.function, "file": place.file, "line": place.line }))
                .collect();
        }
        value
    };
    let stack = |frames: &Vec<Frame>| frames.iter().map(frame).collect::<Value>();
    let lock = |resource: Resource, symbol: &str| json!({ "kind": resource.keyword(), "name": name(&resource_name(resource, symbol)) });
    let side = |side: &Side| {
        json!({
            "name": name(&side.thread),
            "holds": lock(side.holds, &side.held_name),
            "wants": lock(side.wants, &side.wanted_name),
            "site": side.site.as_ref().map(frame),
            "outer": side.outers.iter().map(stack).collect::<Value>(),
            "inner": stack(&side.inner),
            "relations": side.relations.to_words(),
        })
    };
    let element = |stored: &StoredSignature| {
        let StoredSignature { file, signature, .. } = stored;
        let module = |module: &&Arc<Module>| json!({ "identity": module.identity, "path": module.path.to_string_lossy(), "state": symbols.state(module).keyword() });
        json!({
            "id": signature.id.to_string(),
            "kind": signature.kind.keyword(),
            "status": stored.status(symbols),
            "enabled": !signature.disabled,
            "avoidable": signature.avoidable,
            "cure": signature.cure.map(Cure::keyword),
            "tracks": signature.tracks,
            "stale": stored.why_stale(symbols).is_some(),
            "stale_reason": stored.why_stale(symbols),
            "predicted": signature.evidence != Evidence::Hung,
            "confirmed": signature.evidence == Evidence::Confirmed,
            "hangs": signature.hangs,
            "yields": signature.yields,
            "yield_ms": signature.yield_ms,
            "last_met": name(&signature.last_met),
            "all_sites": signature.covers_all_sites,
            "program": signature.program.to_string_lossy(),
            "found": signature.found,
            "history": name(&file.to_string_lossy()),
            "modules": signature.modules().iter().map(module).collect::<Value>(),
            "threads": signature.sides.iter().map(side).collect::<Value>(),
        })
    };
    format!("{:#}\n", found.iter().map(element).collect::<Value>())
}
