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

/// The length of a string with its terminator, up to `most`. It is 0 if the thread is not being recorded.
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

fn copied_string(to: usize, from: usize, pc: usize) {
    copied(to, from, extent(from, isize::MAX as usize), pc);
}

fn appended(to: usize, from: usize, pc: usize) {
    let before = extent(to, isize::MAX as usize);
    range(to, before, false, pc);
    copied_string(to + before.saturating_sub(1), from, pc);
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
    __wrap___memcpy_chk = __memcpy_chk(to, from, size, capacity) 4 { copied(to, from, size, pc) }
    __wrap___memmove_chk = __memmove_chk(to, from, size, capacity) 4 { copied(to, from, size, pc) }
    __wrap___memset_chk = __memset_chk(to, byte, size, capacity) 4 { range(to, size, true, pc) }
    __wrap_memcmp __wrap_bcmp = memcmp(a, b, size) 3 { compared(a, b, size, pc) }
    __wrap_strcmp = strcmp(a, b) 2 { compared(a, b, common_extent(a, b, usize::MAX), pc) }
    __wrap_strncmp = strncmp(a, b, most) 3 { compared(a, b, common_extent(a, b, most), pc) }
    __wrap_strlen = strlen(text) 1 { range(text, extent(text, isize::MAX as usize), false, pc) }
    __wrap_strcpy = strcpy(to, from) 2 { copied_string(to, from, pc) }
    __wrap_stpcpy = stpcpy(to, from) 2 { copied_string(to, from, pc) }
    __wrap_strcat = strcat(to, from) 2 { appended(to, from, pc) }
    __wrap___strcpy_chk = __strcpy_chk(to, from, capacity) 3 { copied_string(to, from, pc) }
    __wrap___stpcpy_chk = __stpcpy_chk(to, from, capacity) 3 { copied_string(to, from, pc) }
    __wrap___strcat_chk = __strcat_chk(to, from, capacity) 3 { appended(to, from, pc) }
    __wrap___strncpy_chk = __strncpy_chk(to, from, size, capacity) 4 { range(from, extent(from, size), false, pc); range(to, size, true, pc) }
    __wrap_funlockfile = funlockfile(file) 1 { release(file) }
    __wrap_writev = writev(descriptor, parts, count) 3 { through_channel(descriptor, release) }
    __wrap_sendmsg = sendmsg(descriptor, message, flags) 3 { through_channel(descriptor, release) }
    __wrap_eventfd_write = eventfd_write(descriptor, value) 2 { through_channel(descriptor, release) }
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

extern "C" fn read_hook(descriptor: usize, to: usize, size: usize, pc: usize) -> usize {
    received(descriptor, to, next!(read(descriptor, to, size)), pc)
}

extern "C" fn recv_hook(descriptor: usize, to: usize, size: usize, flags: usize, pc: usize) -> usize {
    received(descriptor, to, next!(recv(descriptor, to, size, flags)), pc)
}

extern "C" fn read_chk_hook(descriptor: usize, to: usize, size: usize, capacity: usize, pc: usize) -> usize {
    received(descriptor, to, next!(__read_chk(descriptor, to, size, capacity)), pc)
}

extern "C" fn recv_chk_hook(
    descriptor: usize,
    to: usize,
    size: usize,
    capacity: usize,
    flags: usize,
    pc: usize,
) -> usize {
    received(descriptor, to, next!(__recv_chk(descriptor, to, size, capacity, flags)), pc)
}

/// Calls that give order and make no accesses. The block runs after the real call, if that has succeeded.
macro_rules! ordering {
    ($($export:ident = $real:ident($($argument:ident),*) if $result:ident => $is_done:expr, $after:block)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $export($($argument: usize),*) -> usize {
            let $result = next!($real($($argument),*));
            if $is_done $after
            $result
        }
    )*};
}

ordering! {
    __wrap_flockfile = flockfile(file) if nothing => true, { acquire(file) }
    __wrap_ftrylockfile = ftrylockfile(file) if status => status as i32 == 0, { acquire(file) }
    __wrap_eventfd_read = eventfd_read(descriptor, to) if status => status as i32 == 0, { through_channel(descriptor, acquire) }
    __wrap_readv = readv(descriptor, parts, count) if size => size as isize >= 0, { through_channel(descriptor, acquire) }
    __wrap_recvmsg = recvmsg(descriptor, message, flags) if size => size as isize >= 0, { through_channel(descriptor, acquire) }
    __wrap_recvfrom = recvfrom(descriptor, to, most, flags, peer, length) if size => size as isize >= 0, { through_channel(descriptor, acquire) }
}

#[unsafe(no_mangle)]
extern "C" fn __wrap_sendto(
    descriptor: usize,
    from: usize,
    size: usize,
    flags: usize,
    peer: usize,
    length: usize,
) -> usize {
    through_channel(descriptor, release);
    next!(sendto(descriptor, from, size, flags, peer, length))
}

export! {
    __wrap___read_chk, 4, read_chk_hook;
    __wrap___recv_chk, 5, recv_chk_hook;
    __wrap_read, 3, read_hook;
    __wrap_recv, 4, recv_hook;
}

macro_rules! mappers {
    ($($export:ident)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $export(hint: usize, size: usize, access: usize, flags: usize, file: usize, offset: usize) -> usize {
            match next!(mmap(hint, size, access, flags, file, offset)) {
                usize::MAX => usize::MAX,
                address => heap::allocated(address, size, 0),
            }
        }
    )*};
}

mappers!(__wrap_mmap __wrap_mmap64);
