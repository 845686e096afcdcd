//! Sees that a thread waits for another to finish a class's static initializer.
//!
//! The JVM shows such a thread as runnable. But the kernel shows it asleep, at an instruction that needs a class which
//! is not initialized yet.

use super::look::{Blocked, JavaThread, Look, MAX_DEPTH};
use crate::bytecode::body::Operand;
use crate::bytecode::opcodes::{GETSTATIC, INVOKESTATIC, NEW, PUTSTATIC};
use crate::interface::Resource;
use crate::jvm::Object;
use crate::jvm::jvmti::state::{IN_NATIVE, RUNNABLE, SUSPENDED};
use crate::library::library;
use alloc::vec::Vec;

/// The native methods of the JDK that initialize a class which is one of their arguments.
const INITIALIZING_METHODS: [&str; 5] =
    ["forName0", "ensureClassInitialized0", "allocateInstance", "newInstance0", "invoke0"];

enum Need {
    Class(Object),
    /// It is in one of [`INITIALIZING_METHODS`].
    SomeClass,
}

pub fn may_wait(look: &Look, thread: JavaThread) -> bool {
    look.state(thread) & (RUNNABLE | IN_NATIVE | SUSPENDED) == RUNNABLE && library().is_asleep(thread.tid)
}

fn need(look: &Look, thread: JavaThread) -> Option<Need> {
    let stack = look.jvm.ti.stack(thread.object, 1);
    if let Some(native) = stack.first().filter(|frame| frame.location < 0) {
        let (name, _) = look.jvm.ti.method_name(native.method);
        return INITIALIZING_METHODS.contains(&&name[..]).then_some(Need::SomeClass);
    }
    let top = look.activations(&stack, false).next()?;
    let instruction = top.method.body.instructions.get(top.index?)?;
    let name = match (instruction.opcode, &instruction.operand) {
        (NEW, Operand::Class(class)) => class,
        (GETSTATIC | PUTSTATIC | INVOKESTATIC, Operand::Member(member)) => &member.class,
        _ => return None,
    };
    look.methods.classes_named(name).find(|&class| !look.jvm.ti.is_initialized(class)).map(Need::Class)
}

/// The classes whose initializers a thread is running, each with the depth of that frame.
pub fn initializers(look: &Look, thread: JavaThread) -> Vec<(usize, Object)> {
    let ti = look.jvm.ti;
    let frames = ti.stack(thread.object, MAX_DEPTH).into_iter().enumerate();
    let running = frames.filter(|(_, frame)| ti.method_name(frame.method).0 == "<clinit>");
    running.filter_map(|(depth, frame)| Some((depth, ti.declaring_class(frame.method)?))).collect()
}

/// A thread that has begun to initialize `class`, and waits with that for a superclass which `waiter` initializes.
fn before_superclass(look: &Look, waiter: JavaThread, class: Object) -> Option<JavaThread> {
    let jvm = look.jvm;
    let is_behind = |&other: &JavaThread| {
        other.tid != waiter.tid
            && may_wait(look, other)
            && matches!(need(look, other), Some(Need::Class(needed)) if jvm.is_subtype(needed, class))
    };
    let has_superclass = initializers(look, waiter).into_iter().any(|(_, own)| jvm.is_subtype(class, own));
    look.threads.iter().copied().filter(|_| has_superclass).find(is_behind)
}

pub fn wait_of(look: &Look, thread: JavaThread) -> Option<Blocked> {
    let (jvm, need) = (look.jvm, need(look, thread)?);
    let others = look.threads.iter().filter(|other| other.tid != thread.tid);
    let running =
        others.flat_map(|&other| initializers(look, other).into_iter().map(move |it| (other, it.1)));
    let running = Vec::from_iter(running);
    let (holder, class) = match need {
        Need::Class(needed) => {
            let find =
                |test: &dyn Fn(Object) -> bool| running.iter().copied().find(|&(_, class)| test(class));
            find(&|class| jvm.is_same(needed, class))
                .or_else(|| find(&|class| jvm.is_subtype(needed, class)))
                .or_else(|| Some((before_superclass(look, thread, needed)?, needed)))?
        }
        Need::SomeClass => *running.last().filter(|last| last.0.tid == running[0].0.tid)?,
    };
    Some(Blocked::new(Resource::Initialization, class, [(holder, Resource::Initialization)]))
}
