//! Exports predicted deadlocks as SARIF 2.1.0, with one result for each signature and one thread flow for each side.

use super::demangle::resource_name;
use super::side::{holding_frame, waiting_frame};
use super::stack::brief;
use super::symbols::Symbols;
use crate::format::signature::{Frame, Side, Signature};
use crate::format::wording;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use serde_json::{Value, json};
use std::path::Path;

/// Everything but the slash and the unreserved characters of RFC 3986.
const ESCAPED_IN_URI: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'_').remove(b'-').remove(b'~');

/// A path under the current directory becomes a relative URI, which is what code scanning expects.
fn uri(path: &Path) -> String {
    let relative = std::env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok()).unwrap_or(path);
    let escaped = percent_encode(relative.as_os_str().as_encoded_bytes(), ESCAPED_IN_URI).to_string();
    if relative.is_absolute() { format!("file://{escaped}") } else { escaped }
}

fn location(frame: &Frame, message: &str, symbols: &Symbols) -> Value {
    let places = symbols.places(frame);
    let place = places.iter().find(|place| !place.is_library_code()).unwrap_or(&places[0]);
    let physical = match place.file.as_ref().zip(place.line) {
        Some((file, line)) => {
            json!({ "artifactLocation": { "uri": uri(file.as_ref()) }, "region": { "startLine": line } })
        }
        None => {
            json!({ "artifactLocation": { "uri": uri(&frame.module.path) }, "address": { "relativeAddress": frame.offset } })
        }
    };
    // In a SARIF message, unescaped brackets make a link.
    json!({ "physicalLocation": physical, "message": { "text": message.replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]") } })
}

pub fn export(signatures: &[Signature], symbols: &Symbols) -> String {
    let result = |signature: &Signature| {
        let steps = |side: &Side| {
            let side = &Side {
                held_name: resource_name(side.holds, &side.held_name),
                wanted_name: resource_name(side.wants, &side.wanted_name),
                ..side.clone()
            };
            let holds = holding_frame(side)
                .map(|frame| location(frame, &wording::holds(side).unwrap_or_default(), symbols));
            [
                holds,
                waiting_frame(side)
                    .map(|frame| location(frame, &wording::wants(signature.kind, side), symbols)),
            ]
        };
        let flow = |(index, side): (usize, &Side)| {
            let step = |(round, location): (usize, Option<Value>)| {
                Some(
                    json!({ "location": location?, "executionOrder": round * signature.sides.len() + index }),
                )
            };
            json!({ "locations": steps(side).into_iter().enumerate().filter_map(step).collect::<Value>() })
        };
        let stack = |frames: &Vec<Frame>| json!({ "frames": frames.iter().map(|frame| json!({ "location": location(frame, "call", symbols) })).collect::<Value>() });
        // The fingerprint uses source lines, because a rebuild changes the signature's id.
        let mut places: Vec<_> =
            signature.sides.iter().filter_map(waiting_frame).map(|frame| brief(frame, symbols)).collect();
        places.sort_unstable();
        json!({
            "ruleId": "deadlock",
            "level": "error",
            "message": { "text": format!("Deadlock: {}.", wording::summary(signature)) },
            "locations": signature.sides.iter().filter_map(|side| steps(side).into_iter().flatten().last()).take(1).collect::<Value>(),
            "codeFlows": [{ "threadFlows": signature.sides.iter().enumerate().map(flow).collect::<Value>() }],
            "stacks": signature.sides.iter().flat_map(|side| side.outers.iter().chain([&side.inner])).map(stack).collect::<Value>(),
            "partialFingerprints": { "places/v1": places.join(" ") },
            "properties": { "signature": signature.id.to_string() },
        })
    };
    let rule = json!({ "id": "deadlock", "shortDescription": { "text": "Some schedule makes these threads wait for each other for ever." } });
    let driver = json!({ "name": "dimmunix", "version": env!("CARGO_PKG_VERSION"), "rules": [rule] });
    let run =
        json!({ "tool": { "driver": driver }, "results": signatures.iter().map(result).collect::<Value>() });
    format!(
        "{:#}\n",
        json!({ "$schema": "https://json.schemastore.org/sarif-2.1.0.json", "version": "2.1.0", "runs": [run] })
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    #[test]
    fn a_uri_escapes_all_but_unreserved_characters_and_slashes() {
        assert_eq!(
            uri(OsStr::from_bytes(b"/a b/c#%/x_y-~.\xff").as_ref()),
            "file:///a%20b/c%23%25/x_y-~.%FF"
        );
        assert_eq!(uri(&std::env::current_dir().unwrap().join("src/a:b.c")), "src/a%3Ab.c");
    }
}
