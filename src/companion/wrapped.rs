//! libc functions that `dimmunix cc` has the linker redirect, so that only the program's own calls come here.

use crate::accesses::range;
use crate::atomics::{acquire, release};
use crate::{heap, state, system};

/// Keeps a channel's number apart from every address.
const CHANNEL: usize = 1 << 55;

fn copied(to: usize, from: usize, size: usize, pc: usize) {
    range(from, size, false, pc);
    range(to, size, true, pc);
}

/// Of a string and its end, if anybody wants to know.
fn extent(text: usize, most: usize) -> usize {
    state::current().map_or(0, |_| (next!(strnlen(text, most)) + 1).min(most))
}

/// How far two strings are read to compare them.
fn common_extent(a: usize, b: usize, most: usize) -> usize {
    // SAFETY: the program passes strings, and neither is read past its end.
    let ends = |at: &usize| unsafe {
        *((a + at) as *const u8) == 0 || *((a + at) as *const u8) != *((b + at) as *const u8)
    };
    state::current().map_or(0, |_| (0..most).find(ends).map_or(most, |at| at + 1))
}

fn compared(a: usize, b: usize, size: usize, pc: usize) {
    range(a, size, false, pc);
    range(b, size, false, pc);
}

fn through_channel(descriptor: usize, hand_off: fn(usize)) {
    state::current()
        .and_then(|_| system::channel(descriptor as i32))
        .inspect(|channel| hand_off(CHANNEL | channel));
}

/// The block runs before the real call.
macro_rules! wrappers {
    ($pc:ident: $($($export:ident)+ = $real:ident($($argument:ident),*) $count:literal $before:block)*) => {$(
        const _: () = {
            extern "C" fn body($($argument: usize,)* $pc: usize) -> usize {
                let _ = $pc;
                $before;
                next!($real($($argument),*))
            }
            export! { $($export, $count, body;)+ }
        };
    )*};
}

wrappers! { pc:
    __wrap_memcpy __tsan_memcpy = memcpy(to, from, size) 3 { copied(to, from, size, pc) }
    __wrap_memmove __tsan_memmove = memmove(to, from, size) 3 { copied(to, from, size, pc) }
    __wrap_memset __tsan_memset = memset(to, byte, size) 3 { range(to, size, true, pc) }
    __wrap___memcpy_chk = __memcpy_chk(to, from, size, room) 4 { copied(to, from, size, pc) }
    __wrap___memmove_chk = __memmove_chk(to, from, size, room) 4 { copied(to, from, size, pc) }
    __wrap___memset_chk = __memset_chk(to, byte, size, room) 4 { range(to, size, true, pc) }
    __wrap_memcmp __wrap_bcmp = memcmp(a, b, size) 3 { compared(a, b, size, pc) }
    __wrap_strcmp = strcmp(a, b) 2 { compared(a, b, common_extent(a, b, usize::MAX), pc) }
    __wrap_strncmp = strncmp(a, b, most) 3 { compared(a, b, common_extent(a, b, most), pc) }
    __wrap_strlen = strlen(text) 1 { range(text, extent(text, isize::MAX as usize), false, pc) }
    __wrap_strcpy = strcpy(to, from) 2 { copied(to, from, extent(from, isize::MAX as usize), pc) }
    __wrap_strncpy = strncpy(to, from, size) 3 { range(from, extent(from, size), false, pc); range(to, size, true, pc) }
    __wrap_write = write(descriptor, from, size) 3 { range(from, size, false, pc); through_channel(descriptor, release) }
    __wrap_send = send(descriptor, from, size, flags) 4 { range(from, size, false, pc); through_channel(descriptor, release) }
}

fn received(descriptor: usize, to: usize, size: usize, pc: usize) -> usize {
    if size as isize >= 0 {
        through_channel(descriptor, acquire);
        range(to, size, true, pc);
    }
    size
}

extern "C" fn reading(descriptor: usize, to: usize, size: usize, pc: usize) -> usize {
    received(descriptor, to, next!(read(descriptor, to, size)), pc)
}

extern "C" fn receiving(descriptor: usize, to: usize, size: usize, flags: usize, pc: usize) -> usize {
    received(descriptor, to, next!(recv(descriptor, to, size, flags)), pc)
}

export! {
    __wrap_read, 3, reading;
    __wrap_recv, 4, receiving;
}

#[unsafe(no_mangle)]
extern "C" fn __wrap_mmap(
    wish: usize,
    size: usize,
    access: usize,
    flags: usize,
    file: usize,
    offset: usize,
) -> usize {
    match next!(mmap(wish, size, access, flags, file, offset)) {
        usize::MAX => usize::MAX,
        address => heap::allocated(address, size, 0),
    }
}

#[unsafe(no_mangle)]
extern "C" fn __wrap_mmap64(
    wish: usize,
    size: usize,
    access: usize,
    flags: usize,
    file: usize,
    offset: usize,
) -> usize {
    __wrap_mmap(wish, size, access, flags, file, offset)
}
