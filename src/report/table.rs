//! The table that `dimmunix history list` prints, with one line for each signature.

use super::side::places;
use super::status::StoredSignature;
use super::symbols::Symbols;
use crate::format::text::printable_file_name;

/// Returns an empty string, without the heading, if there is no signature.
pub fn table(found: &[StoredSignature], symbols: &Symbols) -> String {
    if found.is_empty() {
        return String::new();
    }
    let row = |stored: &StoredSignature| {
        let signature = &stored.signature;
        [
            signature.id.to_string(),
            signature.kind.keyword().into(),
            stored.status(symbols).into(),
            signature.hangs.to_string(),
            signature.yields.to_string(),
            printable_file_name(&signature.program),
            places(signature, symbols)
                + &stored.why_stale(symbols).map_or(String::new(), |why| format!(" ({why})")),
        ]
    };
    let heading = ["ID", "KIND", "STATUS", "HANGS", "YIELDS", "PROGRAM", "WHERE"].map(String::from);
    let rows: Vec<_> = [heading].into_iter().chain(found.iter().map(row)).collect();
    let widths: [usize; 7] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count().min(40)).max().unwrap_or(0)
    });
    let line = |row: &[String; 7]| {
        row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>()
    };
    rows.iter().map(|row| line(row).trim_end().to_owned() + "\n").collect()
}
