//! Logs the enqueue, begin and end of events, for the GLib hooks and for the macros of dimmunix.h.

use crate::note::{Note, Tag};
use crate::state::{self, ThreadState};
use crate::system;

const LONGEST_NAME: usize = 256;

/// Logs what the event has left in the locations that it wrote. The compiler's callback comes before a write,
/// so the value can only be read later.
fn log_written_values(state: &ThreadState) {
    let mut readable_page = 0;
    for (address, size) in state.writes.iter().take(state.write_count.take()).map(|write| write.get()) {
        if address.is_multiple_of(size) && (address / 4096 == readable_page || system::is_readable(address)) {
            readable_page = address / 4096;
            // SAFETY: the page was just found readable.
            let byte = |at: usize| unsafe { ((address + at) as *const u8).read_volatile() };
            let value = (0..size).fold(0, |value, at| value << 8 | u64::from(byte(at)));
            state.log(&Note { b: value, ..Note::new(Tag::Value, 0, address, size as u64) });
        }
    }
}

pub fn enqueue(event_loop: usize, message: usize, kind: u64, value: u64, pc: usize) {
    state::log_synchronization(Note {
        b: event_loop as u64,
        c: value,
        ..Note::new(Tag::Enqueue, pc, message, kind)
    });
}

/// `stack` is the stack pointer. The locals below it belong to this event alone.
pub fn begin(message: usize, stack: usize) {
    let Some(state) = state::current() else { return };
    log_written_values(state);
    state.events.set(state.events.get() + 1);
    state::log_synchronization(Note::new(Tag::Begin, 0, message, stack as u64));
}

pub fn end(message: usize) {
    let Some(state) = state::current() else { return };
    log_written_values(state);
    state.events.set(state.events.get().saturating_sub(1));
    state::log_synchronization(Note::new(Tag::End, 0, message, 0));
}

fn logical(name: *const u8, is_write: u64, pc: usize) {
    let Some(state) = state::current().filter(|_| !name.is_null()) else { return };
    // SAFETY: the program passes a string, which is not read past its end.
    let mut bytes = (0..LONGEST_NAME).map(|at| unsafe { *name.add(at) }).take_while(|&byte| byte != 0).fuse();
    while let word @ 1.. =
        (0..8).zip(&mut bytes).fold(0, |word, (at, byte)| word | u64::from(byte) << (8 * at))
    {
        state.log(&Note::new(Tag::Name, 0, 0, word));
    }
    state.log(&Note::new(Tag::Logical, pc, 0, is_write));
}

/// The operations are numbered as in dimmunix.h. A begin gets the caller's stack pointer in place of `pc`.
extern "C" fn operate(operation: u32, subject: usize, event_loop: usize, flags: u32, value: u64, pc: usize) {
    const KNOWN_FLAGS: u32 = 63;
    let plain = |tag| state::log_synchronization(Note::new(tag, pc, subject, value));
    match operation {
        1 => enqueue(event_loop, subject, (flags & KNOWN_FLAGS).into(), value, pc),
        2 => plain(Tag::EnqueueEnd),
        3 => begin(subject, pc),
        4 => end(subject),
        5 => plain(Tag::Remove),
        6 => plain(Tag::Register),
        7 => plain(Tag::Invoke),
        8 => plain(Tag::Unregister),
        9 => logical(subject as *const u8, value, pc),
        10 => plain(Tag::Commutative),
        _ => {}
    }
}

#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn dimmunix_event_1() {
    #[cfg(target_arch = "x86_64")]
    core::arch::naked_asm!("mov r9, [rsp]", "cmp edi, 3", "cmove r9, rsp", "jmp {}", sym operate);
    #[cfg(target_arch = "aarch64")]
    core::arch::naked_asm!("mov x5, sp", "cmp w0, 3", "csel x5, x5, x30, eq", "b {}", sym operate);
}
