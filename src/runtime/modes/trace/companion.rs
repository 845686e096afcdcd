//! The recorder's side of the companion library, which `dimmunix cc` links into a program.

use super::{Role, output, with_role};
use crate::format::trace::note::{self, Note, Tag};
use crate::format::trace::{Block, LARGEST_PAYLOAD, Mapped};
use crate::runtime::entry::start;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::module::Loaded;
use crate::sys::{alt_stack, arch, procfs};

/// The first thread's stack has not grown yet.
const FIRST_STACK: usize = 8 << 20;

extern "C" fn log(note: &Note) {
    if let Some(me) = Thread::current() {
        with_role(
            me,
            |role| if let Role::Recording(recorder) = role { recorder.note(me, note) } else { None },
        );
    }
}

extern "C" fn attach() -> *const u64 {
    let attached = Thread::current().and_then(|me| {
        let clock = with_role(me, |role| {
            if let Role::Recording(recorder) = role { Some(recorder.clock_word()) } else { None }
        })?;
        // libc would take a lock to say where the stack is, and the caller may hold that.
        let pointer = arch::registers().sp;
        if let Some(region) = guard(me, |_| {
            alt_stack::run(|| {
                procfs::region_at(pointer).map(|region| (region.range, region.path.ends_with("[stack]")))
            })
        })
        .flatten()
        {
            let (range, is_first) = region;
            let start = if is_first { range.start.min(range.end - FIRST_STACK) } else { range.start };
            log(&Note::new(Tag::Stack, 0, start, (range.end - start) as u64));
        }
        Some(clock)
    });
    attached.unwrap_or(std::ptr::null())
}

extern "C" fn modules() {
    let write = || {
        for module in Loaded::all() {
            let (range, bias) = (module.range.start as u64..module.range.end as u64, module.bias as u64);
            let payload = Mapped { range, bias, identity: module.identity(), path: module.path() }.encode();
            output::active()
                .filter(|_| payload.len() <= LARGEST_PAYLOAD)
                .map(|output| output.append(Block::Module, &payload));
        }
    };
    Thread::current().map(|me| guard(me, |_| alt_stack::run(write)));
}

pub fn recorder() -> Option<&'static note::Recorder> {
    guard(registry::me()?, start::load);
    output::active().map(|_| &note::Recorder { attach, log, modules })
}
