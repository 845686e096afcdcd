//! `dimmunix trace`: lists a trace's events, or exports them for Perfetto.
//!
//! Events are written as they are decoded. Of a damaged trace, the part before the damage is written, and then the
//! command fails.

use super::inputs::Inputs;
use super::output::{Content, Output};
use super::trace_file;
use crate::format::text::printable;
use crate::format::trace::{Class, EventId, Kind, Op, Trace};
use crate::report::events::{self, ObjectNames};
use crate::report::perfetto;
use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand, ValueHint};
use serde_json::json;
use std::collections::HashMap;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

#[derive(Subcommand)]
pub enum TraceCommand {
    /// List the events in the order of their Lamport clocks
    Show(ShowOptions),
    /// Write Chrome trace JSON, in which Perfetto shows holds, waits and happens-before arrows
    Export {
        /// The trace
        #[arg(value_hint = ValueHint::FilePath)]
        trace: PathBuf,
        /// The file to write [default: standard output]
        #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        output: Option<PathBuf>,
    },
}

#[derive(Args)]
pub struct ShowOptions {
    /// The trace
    #[arg(value_hint = ValueHint::FilePath)]
    trace: PathBuf,
    /// Only the events of these threads, such as T0.1
    #[arg(long, value_name = "THREAD", value_delimiter = ',')]
    thread: Vec<String>,
    /// Only the events on these objects, named as in the list
    #[arg(long, value_name = "OBJECT")]
    object: Vec<String>,
    /// Only these kinds of event or object, such as trylock or condition
    #[arg(long, value_name = "KIND", value_delimiter = ',')]
    kind: Vec<String>,
    /// Only the events from this clock on
    #[arg(long, value_name = "CLOCK", default_value_t = 0)]
    from: u64,
    /// Only the events up to this clock
    #[arg(long, value_name = "CLOCK")]
    to: Option<u64>,
    /// Print the totals and no events
    #[arg(long)]
    summary: bool,
    /// Print a JSON array of the events, or with --summary an object
    #[arg(long)]
    json: bool,
}

fn summary(trace: &Trace, as_json: bool) -> String {
    let (count, input) =
        (events::all(trace).count(), trace.input.iter().map(|piece| piece.len()).sum::<usize>());
    let (program, threads, ending) =
        (trace.program.path.to_string_lossy(), trace.threads.len(), events::ending(trace));
    if as_json {
        return json!({ "program": program, "events": count, "threads": threads, "input_bytes": input, "ending": ending }).to_string();
    }
    format!(
        "{}: {count} events, {threads} threads, {input} bytes of input, ending: {ending}",
        printable(&program)
    )
}

fn show(trace: &Trace, options: &ShowOptions, out: &mut dyn Write) -> Result<()> {
    let words = |kind: Kind| [kind.word(), kind.class().noun()];
    let kinds: Vec<_> = options.kind.iter().map(|word| word.to_ascii_lowercase()).collect();
    for word in &kinds {
        let mut known: Vec<_> = Kind::all().flat_map(words).collect();
        known.sort_unstable();
        known.dedup();
        ensure!(known.contains(&word.as_str()), "'{}' is not one of {}", printable(word), known.join(", "));
    }
    let find = |name: &String| {
        trace.find_thread(name).with_context(|| format!("the trace has no thread {}", printable(name)))
    };
    let threads = options.thread.iter().map(find).collect::<Result<Vec<_>>>()?;
    if options.summary {
        return Ok(writeln!(out, "{}", summary(trace, options.json))?);
    }
    if options.json {
        write!(out, "[")?;
    } else {
        writeln!(
            out,
            "{}\n{:<16} {:>12}  {:<12} {:<30} {:<9} AFTER",
            summary(trace, false),
            "EVENT",
            "MS",
            "KIND",
            "OBJECT",
            "OUTCOME"
        )?;
    }
    let (names, mut separator) = (ObjectNames::new(trace), "");
    let mut latest: HashMap<u32, EventId> = HashMap::new();
    for (id, event) in
        events::in_order(trace).take_while(|(id, _)| options.to.is_none_or(|to| id.clock <= to))
    {
        // The trace stores an event's predecessor on its object only if another thread made it. The listing shows both.
        let is_chained = event.kind.class() != Class::Thread
            && event.kind.op() != Op::Block
            && event.succeeded()
            && event.object != 0;
        let own = is_chained
            .then(|| latest.insert(event.object, id))
            .flatten()
            .filter(|last| last.thread == id.thread);
        let is_wanted = id.clock >= options.from
            && (threads.is_empty() || threads.contains(&id.thread))
            && (kinds.is_empty() || kinds.iter().any(|word| words(event.kind).contains(&word.as_str())));
        let Some(object) = is_wanted
            .then(|| names.object(&event))
            .filter(|name| options.object.is_empty() || options.object.contains(name))
        else {
            continue;
        };
        let (name, after) = (trace.event_name(id), event.after.or(own).map(|after| trace.event_name(after)));
        let ([kind, class], outcome) = (words(event.kind), events::outcome(&event));
        if options.json {
            let fields = json!({
                "event": name, "thread": trace.thread_name(id.thread), "clock": id.clock, "microseconds": event.time,
                "kind": kind, "class": class, "object": Some(object).filter(|name| !name.is_empty()), "outcome": outcome, "predecessor": after,
            });
            write!(out, "{}\n{fields}", std::mem::replace(&mut separator, ","))?;
        } else {
            let (time, object) = (event.time as f64 / 1000.0, format!("{class} {}", printable(&object)));
            writeln!(
                out,
                "{name:<16} {time:>12.3}  {kind:<12} {object:<30} {outcome:<9} {}",
                after.as_deref().unwrap_or("-")
            )?;
        }
    }
    Ok(if options.json { writeln!(out, "\n]") } else { Ok(()) }?)
}

pub fn run(subcommand: &TraceCommand) -> Result<()> {
    let (TraceCommand::Show(ShowOptions { trace: path, .. }) | TraceCommand::Export { trace: path, .. }) =
        subcommand;
    let trace = trace_file::read(path)?;
    let write = |out: &mut dyn Write| {
        match subcommand {
            TraceCommand::Show(options) => show(&trace, options, out)?,
            TraceCommand::Export { .. } => perfetto::export(&trace, out)?,
        }
        Ok(out.flush()?)
    };
    match subcommand {
        TraceCommand::Export { output: Some(output), .. } => {
            let inputs =
                Inputs::default().with("the trace", [path]).with("the program", [&trace.program.path]);
            Output::new(output, Content::Report, &inputs)?.write(write)?;
        }
        _ => write(&mut BufWriter::new(std::io::stdout().lock()))?,
    }
    trace_file::check_complete(path, &trace)
}
