//! AArch64.

use super::interface::{CallTarget, Facts, Processor, Registers, SystemCall};
use gimli::Register;

pub struct AArch64;

#[rustfmt::skip]
static FACTS: Facts = Facts {
    elf_machine: 183,
    vendor: gimli::Vendor::AArch64,
    stack_pointer: gimli::AArch64::SP,
    frame_pointer: gimli::AArch64::X29,
    return_address: gimli::AArch64::X30,
    call_size: 0,
    code_mask: (1 << 48) - 1,
    signal_return: crate::sys::signal_return::AARCH64,
    // A `siginfo_t`, the start of a `ucontext_t`, and the fault address.
    signal_context: 128 + 176 + 8,
    glibc_tid: 208,
    system_calls: &[
        (4, "io_getevents"), (22, "epoll_pwait"), (25, "fcntl"), (32, "flock"), (56, "openat"), (63, "read"),
        (64, "write"), (65, "readv"), (66, "writev"), (72, "pselect6"), (73, "ppoll"), (76, "splice"), (95, "waitid"),
        (98, "futex"), (101, "nanosleep"), (115, "clock_nanosleep"), (128, "restart_syscall"), (133, "rt_sigsuspend"),
        (137, "rt_sigtimedwait"), (182, "mq_timedsend"), (183, "mq_timedreceive"), (188, "msgrcv"), (189, "msgsnd"),
        (192, "semtimedop"), (193, "semop"), (202, "accept"), (203, "connect"), (206, "sendto"), (207, "recvfrom"),
        (211, "sendmsg"), (212, "recvmsg"), (220, "clone"), (242, "accept4"), (243, "recvmmsg"), (260, "wait4"),
        (426, "io_uring_enter"), (435, "clone3"), (441, "epoll_pwait2"), (449, "futex_waitv"),
    ],
};

const SUPERVISOR_CALL: u32 = 0xd400_0001;
const BRANCH_TARGET: u32 = 0xd503_245f;
/// The top six bits of `b` and of `bl`.
const BRANCH: u32 = 0b00_0101;
const BRANCH_WITH_LINK: u32 = 0b10_0101;

/// Each with its address.
fn instructions(code: &[u8], start: u64) -> impl Iterator<Item = (u64, u32)> {
    let words = code.as_chunks().0.iter().map(|bytes| u32::from_le_bytes(*bytes));
    (0..).map(move |index: u64| start.wrapping_add(4 * index)).zip(words)
}

fn branch_target(address: u64, instruction: u32) -> CallTarget {
    CallTarget::Direct(address.wrapping_add_signed(i64::from((instruction << 6) as i32 >> 4)))
}

impl Processor for AArch64 {
    fn facts(&self) -> &'static Facts {
        &FACTS
    }

    fn registers(&self, words: &[usize]) -> Option<Registers> {
        Some(Registers::new(*words.get(32)?, (0..32).map(Register).zip(words.iter().copied())))
    }

    /// The kernel has already set the thread back to make the call again.
    fn interrupted_call(&self, words: &[usize], code: &[u8]) -> Option<SystemCall> {
        let call = SystemCall { number: *words.get(8)? as i64, arguments: *words.first_chunk()? };
        code.starts_with(&SUPERVISOR_CALL.to_le_bytes()).then_some(call)
    }

    fn interrupted_registers(&self, words: &[usize]) -> Option<Registers> {
        self.registers(words)
    }

    fn call_before(&self, code: [u8; 8], return_address: u64) -> Option<CallTarget> {
        let (address, instruction) = instructions(&code, return_address.wrapping_sub(8)).last()?;
        if instruction >> 26 == BRANCH_WITH_LINK {
            return Some(branch_target(address, instruction));
        }
        // `blr`, with or without pointer authentication.
        (instruction & 0xfeff_f000 == 0xd63f_0000).then_some(CallTarget::Unknown)
    }

    /// A stub starts with `adrp x16, PAGE` and `ldr x17, [x16, OFFSET]`.
    fn stub_slot(&self, code: &[u8], start: u64) -> Option<u64> {
        let mut stub = instructions(code, start).skip_while(|&(_, instruction)| instruction == BRANCH_TARGET);
        let ((address, page), (_, load)) = (stub.next()?, stub.next()?);
        let pages = (((page >> 5 & 0x7_ffff) << 2 | page >> 29 & 3) << 11) as i32 >> 11;
        let slot = (address & !0xfff)
            .wrapping_add_signed((i64::from(pages) << 12) + i64::from(load >> 10 & 0xfff) * 8);
        (page & 0x9f00_001f == 0x9000_0010 && load & 0xffc0_03ff == 0xf940_0211).then_some(slot)
    }

    fn jumps(&self, code: &[u8], start: u64) -> Vec<CallTarget> {
        let branches = instructions(code, start).filter(|(_, instruction)| instruction >> 26 == BRANCH);
        branches.map(|(address, instruction)| branch_target(address, instruction)).collect()
    }

    /// Compilers lay these frames out in many ways.
    fn frame_size(&self, _: &[u8]) -> Option<usize> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn code<const SIZE: usize>(instructions: &[u32]) -> [u8; SIZE] {
        Vec::from_iter(instructions.iter().flat_map(|word| word.to_le_bytes())).try_into().unwrap()
    }

    #[test]
    fn recognizes_calls_and_stubs() {
        let call = |instruction| AArch64.call_before(code(&[0, instruction]), 0x1004);
        assert_eq!(call(0x97ff_fffc), Some(CallTarget::Direct(0xff0)));
        assert_eq!(call(0xd63f_0020), Some(CallTarget::Unknown));
        assert_eq!(call(0xd65f_03c0), None);
        let stub: [u8; 12] = code(&[BRANCH_TARGET, 0x9000_0110, 0xf940_0611]);
        assert_eq!(AArch64.stub_slot(&stub, 0x640), Some(0x2_0008));
        assert_eq!(AArch64.jumps(&code::<4>(&[0x1400_0002]), 0x10), [CallTarget::Direct(0x18)]);
    }
}
