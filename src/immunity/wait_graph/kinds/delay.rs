//! Being held back for a while by a mode that steers the schedule. No thread is known to end it.

use super::kind::{Blockers, WaitKind};
use crate::format::signature::Resource;
use crate::immunity::wait_graph::process::Process;
use crate::immunity::wait_graph::wait::{Property, Target};
use crate::sys::clib::LockState;

pub struct Delay;

impl Delay {
    pub fn target() -> Target {
        Target::new(Self::NUMBER, 0, 0).with(Property::GivesUp).with(Property::Imposed)
    }
}

impl WaitKind for Delay {
    const NUMBER: u8 = 5;

    fn wanted(_: Target) -> Resource {
        Resource::Turn
    }

    fn blockers<P: Process>(_: &P, _: P::Thread, _: Target, _: Option<LockState>) -> Blockers<P::Thread> {
        Blockers::Unknown
    }
}
