//! x86-64. Instructions are recognized by their bytes, since only a few fixed forms matter.

use super::interface::{CallTarget, Facts, Processor, Registers, SystemCall};
use gimli::Register;

pub struct X86_64;

#[rustfmt::skip]
static FACTS: Facts = Facts {
    elf_machine: 62,
    vendor: gimli::Vendor::Default,
    stack_pointer: gimli::X86_64::RSP,
    frame_pointer: gimli::X86_64::RBP,
    return_address: gimli::X86_64::RA,
    call_size: 8,
    code_mask: usize::MAX,
    signal_return: crate::sys::signal_return::X86_64,
    signal_context: 40,
    glibc_tid: 720,
    system_calls: &[
        (0, "read"), (1, "write"), (2, "open"), (7, "poll"), (19, "readv"), (20, "writev"), (23, "select"),
        (34, "pause"), (35, "nanosleep"), (42, "connect"), (43, "accept"), (44, "sendto"), (45, "recvfrom"),
        (46, "sendmsg"), (47, "recvmsg"), (56, "clone"), (58, "vfork"), (61, "wait4"), (65, "semop"), (69, "msgsnd"),
        (70, "msgrcv"), (72, "fcntl"), (73, "flock"), (128, "rt_sigtimedwait"), (130, "rt_sigsuspend"), (202, "futex"),
        (208, "io_getevents"), (219, "restart_syscall"), (220, "semtimedop"), (230, "clock_nanosleep"),
        (232, "epoll_wait"), (242, "mq_timedsend"), (243, "mq_timedreceive"), (247, "waitid"), (257, "openat"),
        (270, "pselect6"), (271, "ppoll"), (275, "splice"), (281, "epoll_pwait"), (288, "accept4"), (299, "recvmmsg"),
        (426, "io_uring_enter"), (435, "clone3"), (441, "epoll_pwait2"), (449, "futex_waitv"),
    ],
};

const END_BRANCH: &[u8] = b"\xf3\x0f\x1e\xfa";

fn without<'a>(prefix: &[u8], code: &'a [u8]) -> &'a [u8] {
    code.strip_prefix(prefix).unwrap_or(code)
}

/// The target of an instruction that ends at `end` in these four bytes.
fn relative(end: u64, displacement: [u8; 4]) -> u64 {
    end.wrapping_add_signed(i32::from_le_bytes(displacement).into())
}

/// `places` has the DWARF number and the index in `words` of each register.
fn registers_at(words: &[usize], pc: usize, places: [(u16, usize); 8]) -> Option<Registers> {
    let pc = *words.get(pc).filter(|_| places.iter().all(|&(_, index)| index < words.len()))?;
    Some(Registers::new(pc, places.map(|(number, index)| (Register(number), words[index]))))
}

/// The length of a call through a register or memory, from the two bytes after its opcode.
fn indirect_call_length(mode: u8, index: u8) -> Option<usize> {
    let has_index = mode >> 6 != 3 && mode & 7 == 4;
    let displacement = match mode >> 6 {
        0 if mode & 7 == 5 || has_index && index & 7 == 5 => 4,
        1 => 1,
        2 => 4,
        _ => 0,
    };
    (mode >> 3 & 7 == 2).then_some(2 + usize::from(has_index) + displacement)
}

impl Processor for X86_64 {
    fn facts(&self) -> &'static Facts {
        &FACTS
    }

    fn registers(&self, words: &[usize]) -> Option<Registers> {
        registers_at(words, 16, [(15, 0), (14, 1), (13, 2), (12, 3), (6, 4), (3, 5), (10, 7), (7, 19)])
    }

    fn interrupted_call(&self, words: &[usize], _: &[u8]) -> Option<SystemCall> {
        // EINTR, and the kernel's own codes for a call that it is going to restart.
        const INTERRUPTED: [i64; 5] = [-4, -512, -513, -514, -516];
        let (number, result) = (*words.get(15)? as i64, words[10] as i64);
        let arguments = [14, 13, 12, 7, 9, 8].map(|index| words[index]);
        (number >= 0 && INTERRUPTED.contains(&result)).then_some(SystemCall { number, arguments })
    }

    fn interrupted_registers(&self, words: &[usize]) -> Option<Registers> {
        registers_at(words, 16, [(10, 2), (12, 4), (13, 5), (14, 6), (15, 7), (6, 10), (3, 11), (7, 15)])
    }

    fn call_before(&self, code: [u8; 8], return_address: u64) -> Option<CallTarget> {
        let is_indirect = |length: usize| {
            let call = &code[code.len() - length..];
            call[0] == 0xff
                && indirect_call_length(call[1], call.get(2).copied().unwrap_or(0)) == Some(length)
        };
        match code {
            [.., 0xff, 0x15, a, b, c, d] => Some(CallTarget::Slot(relative(return_address, [a, b, c, d]))),
            [.., 0xe8, a, b, c, d] => Some(CallTarget::Direct(relative(return_address, [a, b, c, d]))),
            _ => (2..8).any(is_indirect).then_some(CallTarget::Unknown),
        }
    }

    fn stub_slot(&self, code: &[u8], start: u64) -> Option<u64> {
        let jump = without(b"\xf2", without(END_BRANCH, code));
        let &[0xff, 0x25, a, b, c, d, ..] = jump else { return None };
        Some(relative(start.wrapping_add((code.len() - jump.len()) as u64 + 6), [a, b, c, d]))
    }

    fn jumps(&self, code: &[u8], start: u64) -> Vec<CallTarget> {
        let jump = |at: usize| {
            let end = |length: usize| start.wrapping_add((at + length) as u64);
            match code[at..] {
                [0xe9, a, b, c, d, ..] => Some(CallTarget::Direct(relative(end(5), [a, b, c, d]))),
                [0xff, 0x25, a, b, c, d, ..] => Some(CallTarget::Slot(relative(end(6), [a, b, c, d]))),
                _ => None,
            }
        };
        (0..code.len()).filter_map(jump).collect()
    }

    fn frame_size(&self, code: &[u8]) -> Option<usize> {
        let (mut code, mut size) = (without(END_BRANCH, code).strip_prefix(b"\x55\x48\x89\xe5")?, 0);
        loop {
            // Pushes, and then a subtraction from the stack pointer.
            match *code {
                [0x50..=0x57, ref rest @ ..] | [0x41, 0x50..=0x57, ref rest @ ..] => {
                    (code, size) = (rest, size + 8)
                }
                [0x48, 0x83, 0xec, amount, ..] => return Some(size + usize::from(amount)),
                [0x48, 0x83, 0xc4, 0x80, ..] => return Some(size + 128),
                [0x48, 0x81, 0xec, a, b, c, d, ..] => {
                    return Some(size + u32::from_le_bytes([a, b, c, d]) as usize);
                }
                _ => return Some(size),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recognizes_calls_stubs_and_prologues() {
        let call = |code: &[u8; 8]| X86_64.call_before(*code, 0x1000);
        assert_eq!(call(b"\x90\x90\x90\xe8\xf0\xff\xff\xff"), Some(CallTarget::Direct(0xff0)));
        assert_eq!(call(b"\x90\x90\xff\x15\x00\x01\x00\x00"), Some(CallTarget::Slot(0x1100)));
        assert_eq!(call(b"\x90\x90\x90\x90\xff\x54\x24\x08"), Some(CallTarget::Unknown));
        assert_eq!(call(b"\x90\x90\x90\x90\x90\x90\xff\xe0"), None);
        assert_eq!(X86_64.stub_slot(b"\xf3\x0f\x1e\xfa\xf2\xff\x25\x10\0\0\0", 0x100), Some(0x11b));
        assert_eq!(X86_64.frame_size(b"\x55\x48\x89\xe5\x41\x54\x53\x48\x83\xec\x20"), Some(48));
    }
}
