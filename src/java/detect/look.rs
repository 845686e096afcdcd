//! One look at the JVM's threads. Its references end with it.

use crate::bytecode::hooks;
use crate::bytecode::opcodes::MONITORENTER;
use crate::interface::{Frame, Resource};
use crate::jvm::jvmti::{StackFrame, state};
use crate::jvm::{Field, Jvm, Object};
use crate::locks::{self, Blocker};
use crate::methods::{MethodInfo, Methods};
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

/// Frames beyond this many are not searched for a lock's site.
pub const MAX_DEPTH: usize = 2048;
/// How many a signature keeps. Each is a module there, and a signature may have 1024 for 64 threads.
const INNER_DEPTH: usize = 12;

#[derive(Clone, Copy)]
pub struct JavaThread {
    pub object: Object,
    pub tid: i32,
}

/// What a thread waits for.
pub struct Blocked {
    pub resource: Resource,
    /// The monitor, the synchronizer, the class or the thread.
    pub object: Object,
    pub holders: Vec<(JavaThread, Resource)>,
    pub is_timed: bool,
    pub is_interruptible: bool,
}

impl Blocked {
    /// For a wait that only the holders can end.
    pub fn new(
        resource: Resource,
        object: Object,
        holders: impl IntoIterator<Item = (JavaThread, Resource)>,
    ) -> Self {
        Self {
            resource,
            object,
            holders: holders.into_iter().collect(),
            is_timed: false,
            is_interruptible: false,
        }
    }
}

/// A frame, in terms of the method as it was compiled.
pub struct Activation {
    pub depth: usize,
    pub method: Rc<MethodInfo>,
    /// `None` while it waits for the monitor of a synchronized method.
    pub index: Option<usize>,
}

pub struct Look {
    pub jvm: Jvm,
    pub threads: Vec<JavaThread>,
    pub methods: Methods,
    park_blocker: Option<Field>,
}

/// Whether the class is part of how a thread waits, and not of why.
pub fn is_machinery(class: &str) -> bool {
    class.starts_with(locks::PACKAGE)
        || class.ends_with("misc/Unsafe")
        || class.contains('.')
        || ["java/lang/Object", hooks::CLASS].contains(&class)
}

/// Android 9 parks a thread in methods of `Thread`, which lie among the frames of [`is_machinery`].
fn is_parking(class: &str, method: &str) -> bool {
    class == "java/lang/Thread" && method.starts_with("park")
}

impl Look {
    pub fn new(jvm: Jvm, park_blocker: Option<Field>) -> Self {
        let threads = jvm.ti.threads().into_iter();
        let threads = threads.map(|object| JavaThread { object, tid: jvm.ti.thread_id(object) });
        Self {
            jvm,
            threads: threads.filter(|it| it.tid != 0).collect(),
            methods: Methods::new(jvm),
            park_blocker,
        }
    }

    /// `None` for a virtual thread, and for one that has ended.
    pub fn thread(&self, object: Object) -> Option<JavaThread> {
        self.with_tid(self.jvm.ti.thread_id(object)).filter(|thread| self.jvm.is_same(thread.object, object))
    }

    pub fn with_tid(&self, tid: i32) -> Option<JavaThread> {
        self.threads.iter().copied().find(|thread| thread.tid == tid)
    }

    pub fn state(&self, thread: JavaThread) -> u32 {
        match self.jvm.ti.thread_state(thread.object) {
            // Android shows a parked thread as one that has called `wait`.
            shown if shown & state::IN_OBJECT_WAIT != 0 && self.blocker(thread).is_some() => {
                shown & !state::IN_OBJECT_WAIT | state::PARKED
            }
            shown => shown,
        }
    }

    pub fn blocker(&self, thread: JavaThread) -> Option<Blocker> {
        Blocker::of(self.jvm, self.jvm.object_field(thread.object, self.park_blocker?)?)
    }

    /// The class and the name of each of the innermost methods.
    pub fn callers(&self, thread: JavaThread, limit: usize) -> Vec<(String, String)> {
        let ti = self.jvm.ti;
        let named = |StackFrame { method, .. }| {
            Some((ti.class_name(ti.declaring_class(method)?), ti.method_name(method).0))
        };
        let all = ti.stack(thread.object, limit).into_iter().filter_map(named);
        all.filter(|(class, method)| !is_parking(class, method)).collect()
    }

    /// The innermost frame comes first. `is_blocked` says that the thread waits for a monitor.
    pub fn activations(&self, stack: &[StackFrame], is_blocked: bool) -> impl Iterator<Item = Activation> {
        stack.iter().enumerate().filter_map(move |(depth, frame)| {
            let method = self.methods.get(frame.method)?;
            let index = method.index_at(frame.location);
            let enters = |index: &usize| method.body.opcode(*index) == Some(MONITORENTER);
            let index = match depth == 0 && is_blocked {
                _ if !method.is_shown => Some(index),
                _ if method.is_synchronized && method.is_before_start(frame.location) => None,
                // The interpreter has already gone past the instruction.
                true => [Some(index), index.checked_sub(1)].into_iter().flatten().find(enters),
                false => Some(index),
            };
            let index = index.or_else(|| (!method.is_synchronized).then(|| method.index_at(frame.location)));
            Some(Activation { depth, method, index })
        })
    }

    pub fn is_blocked(&self, thread: JavaThread) -> bool {
        self.state(thread) & state::BLOCKED != 0
    }

    /// The stack as a signature keeps it. It starts at the program's own call.
    pub fn inner_stack(&self, thread: JavaThread, stack: &[StackFrame]) -> Vec<Frame> {
        let shown = self.activations(stack, self.is_blocked(thread)).filter(|it| {
            !is_machinery(&it.method.class_name) && !is_parking(&it.method.class_name, &it.method.name)
        });
        shown.take(INNER_DEPTH).map(|it| it.method.frame(self.jvm, it.index, None)).collect()
    }
}
