//! The recorder's side of the companion library, which `dimmunix cc` links into a program.

use super::output;
use super::tracer::with_recorder;
use crate::format::trace::note::{self, Note, Tag};
use crate::format::trace::{Block, MAX_PAYLOAD_SIZE, Mapped};
use crate::runtime::threads::guard::guard_on_alt_stack;
use crate::runtime::threads::thread::Thread;
use crate::sys::module::LoadedModule;
use crate::sys::{arch, procfs};

/// The first thread's stack has not grown yet.
const FIRST_STACK: usize = 8 << 20;

extern "C" fn log(note: &Note) {
    Thread::current().and_then(|me| with_recorder(me, |recorder| recorder.note(me, note)));
}

/// Logs where the calling thread's stack is, and returns the word that has its clock.
extern "C" fn attach() -> *const u64 {
    let attached = Thread::current().and_then(|me| {
        let clock = with_recorder(me, |recorder| Some(recorder.clock_word()))?;
        // libc would take a lock to say where the stack is, and the caller may hold that.
        let pointer = arch::registers().sp;
        let stack =
            |_: &_| procfs::region_at(pointer).map(|region| (region.range, region.path.ends_with("[stack]")));
        if let Some((range, is_first)) = guard_on_alt_stack(me, stack).flatten() {
            let start = if is_first { range.start.min(range.end - FIRST_STACK) } else { range.start };
            log(&Note::new(Tag::Stack, 0, start, (range.end - start) as u64));
        }
        Some(clock)
    });
    attached.unwrap_or_default()
}

extern "C" fn modules() {
    let write = || {
        for module in LoadedModule::all() {
            let (range, bias) = (module.range.start as u64..module.range.end as u64, module.bias as u64);
            let payload = Mapped { range, bias, identity: module.identity(), path: module.path() }.encode();
            output::active()
                .filter(|_| payload.len() <= MAX_PAYLOAD_SIZE)
                .map(|output| output.append(Block::Module, &payload));
        }
    };
    Thread::current().map(|me| guard_on_alt_stack(me, |_| write()));
}

/// `None` unless this process is being recorded.
pub fn recorder() -> Option<&'static note::Recorder> {
    output::active().map(|_| &note::Recorder { attach, log, modules })
}
