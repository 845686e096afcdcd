//! The saved registers that every processor's file works with.

/// The registers that unwinding needs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Registers {
    pub ip: usize,
    pub sp: usize,
    pub fp: usize,
    /// Thumb code has r7 as its frame pointer, and ARM code r11.
    #[cfg(target_arch = "arm")]
    pub r11: usize,
}

impl Registers {
    pub fn without_frame(ip: usize, sp: usize) -> Self {
        Self { ip, sp, ..Self::default() }
    }
}

/// Room for the registers that `escape` restores.
pub type EscapePoint = [usize; 10];
