//! Finds where a waiting thread took a lock that it holds.
//!
//! The JVM does not record that. But the code of each frame shows which of its acquisitions are still in force, and the
//! values of their expressions show which one took this lock. Where several remain, the outermost is chosen: a claim
//! that is made there lasts through all the others.

use super::initialization;
use super::look::{Activation, JavaThread, Look, is_machinery};
use super::wrappers::Wrappers;
use crate::bytecode::locking::{Expression, Family, Operation, Root};
use crate::interface::{Frame, Resource};
use crate::jvm::jvmti::StackFrame;
use crate::jvm::{Local, Object};
use crate::locks::Synchronizer;
use alloc::vec::Vec;
use core::cell::LazyCell;

/// An acquisition that is still in force.
struct Candidate<'a> {
    frame: &'a Activation,
    /// `None` for the monitor of a synchronized method.
    index: Option<usize>,
    release: Option<usize>,
    lock: Option<Expression>,
}

impl<'a> Candidate<'a> {
    fn of(frame: &'a Activation, operation: &Operation) -> Self {
        Self { frame, index: Some(operation.index), release: None, lock: operation.lock.clone() }
    }
}

/// Oldest first.
fn monitors_of(frame: &Activation) -> Vec<Candidate<'_>> {
    let (method, Some(index)) = (&frame.method, frame.index) else { return Vec::new() };
    let root = if method.is_static { Root::Class(method.class_name.clone()) } else { Root::Local(0) };
    let own =
        Candidate { frame, index: None, release: None, lock: Some(Expression { root, steps: Vec::new() }) };
    let blocks =
        method.operations.held_at(&method.body, index).into_iter().filter(|it| it.family == Family::Monitor);
    method
        .is_synchronized
        .then_some(own)
        .into_iter()
        .chain(blocks.map(|it| Candidate::of(frame, it)))
        .collect()
}

/// Oldest first.
fn locks_of<'a>(frame: &'a Activation, wrappers: &Wrappers) -> Vec<Candidate<'a>> {
    let Some(index) = frame.index.filter(|_| !is_machinery(&frame.method.class_name)) else {
        return Vec::new();
    };
    let operations = wrappers.operations(&frame.method);
    let candidate = |held: &Operation| {
        let releases = |it: &&Operation| {
            it.index > held.index && held.family == Family::Wrapper && operations.pairs(held, it)
        };
        Candidate {
            release: operations.0.iter().find(releases).map(|it| it.index),
            ..Candidate::of(frame, held)
        }
    };
    operations.held_at(&frame.method.body, index).into_iter().map(candidate).collect()
}

/// `None` if a local is no longer in use, or a step would have to run code.
fn value(look: &Look, candidate: &Candidate, locals: &[Local]) -> Option<Object> {
    let (jvm, frame, expression) = (look.jvm, candidate.frame, candidate.lock.as_ref()?);
    let root = match &expression.root {
        &Root::Local(slot) => locals.iter().find(|it| (it.depth, it.slot) == (frame.depth, slot))?.value,
        Root::Static(field) => {
            jvm.read_static(look.methods.class_for(&frame.method, &field.class)?, &field.name)?
        }
        Root::Class(name) => look.methods.class_for(&frame.method, name)?,
    };
    expression.steps.iter().try_fold(root, |object, step| match &step.name[..] {
        name if !step.descriptor.starts_with('(') => jvm.read(object, name),
        // A view has the same synchronizer as its lock.
        "readLock" | "writeLock" => Some(object),
        _ => None,
    })
}

/// `candidates` are innermost first. `is_it` says whether an object is the lock, if that can be told.
fn choose<'a>(
    look: &Look,
    thread: JavaThread,
    mut candidates: Vec<Candidate<'a>>,
    is_it: &dyn Fn(Object) -> Option<bool>,
    may_be_repeated: bool,
) -> Option<Candidate<'a>> {
    let locals = LazyCell::new(|| look.jvm.ti.locals(thread.object));
    let verdict = |candidate: &Candidate| {
        let is_local = matches!(candidate.lock, Some(Expression { root: Root::Local(_), .. }));
        is_it(value(look, candidate, if is_local { &locals } else { &[] })?)
    };
    let verdicts = Vec::from_iter(candidates.iter().filter(|_| candidates.len() > 1).map(verdict));
    let outermost = |wanted| verdicts.iter().rposition(|&verdict| verdict == wanted);
    let (certain, possible) = (outermost(Some(true)), outermost(None));
    let chosen = if may_be_repeated { certain.max(possible) } else { certain.or(possible) };
    // A local may have been given another value since.
    chosen.or(candidates.len().checked_sub(1)).map(|position| candidates.swap_remove(position))
}

fn of_monitor<'a>(
    look: &Look,
    thread: JavaThread,
    frames: &'a [Activation],
    monitor: Object,
) -> Option<Candidate<'a>> {
    let jvm = look.jvm;
    let owned = jvm.ti.owned_monitors(thread.object);
    let innermost = owned.iter().find(|it| jvm.is_same(it.object, monitor)).map(|it| it.depth);
    if let Some(frame) = frames.iter().find(|it| Some(it.depth as i32) == innermost && !it.method.is_shown) {
        // Without the code, all that is known of a block is how far its frame has come.
        let is_only = owned.iter().filter(|it| Some(it.depth) == innermost).count() == 1;
        let index = frame.index.filter(|_| !(frame.method.is_synchronized && is_only));
        return Some(Candidate { frame, index, release: None, lock: None });
    }
    let is_repeated = jvm.ti.monitor_usage(monitor).is_none_or(|usage| usage.entries > 1);
    let of_frame = |frame: &'a Activation| {
        let (mut candidates, depth) = (monitors_of(frame), frame.depth as i32);
        // The JVM lists a monitor only with the innermost frame that has entered it.
        let has_unlisted = candidates.len() > owned.iter().filter(|it| it.depth == depth).count();
        let may_have_it = innermost.is_none_or(|it| depth == it || is_repeated && depth > it && has_unlisted);
        let fits = |it: &Candidate| {
            it.index.is_some() || frame.method.is_static || jvm.is_instance(monitor, frame.method.class)
        };
        candidates.retain(|candidate| may_have_it && fits(candidate));
        candidates.into_iter().rev()
    };
    let candidates = frames.iter().flat_map(of_frame).collect();
    choose(look, thread, candidates, &|object| Some(jvm.is_same(object, monitor)), is_repeated)
}

fn of_lock<'a>(
    look: &Look,
    thread: JavaThread,
    frames: &'a [Activation],
    lock: Object,
) -> Option<Candidate<'a>> {
    let (jvm, wrappers) = (look.jvm, Wrappers::new(look));
    let candidates = frames.iter().flat_map(|frame| locks_of(frame, &wrappers).into_iter().rev()).collect();
    choose(look, thread, candidates, &|it| Some(jvm.is_same(Synchronizer::of_lock(jvm, it)?.0, lock)), false)
}

/// `None` if no frame shows it, as when native code took the lock.
pub fn find(
    look: &Look,
    thread: JavaThread,
    stack: &[StackFrame],
    resource: Resource,
    object: Object,
) -> Option<Frame> {
    let (jvm, frames) = (look.jvm, Vec::from_iter(look.activations(stack, look.is_blocked(thread))));
    let chosen = match resource {
        Resource::Monitor => of_monitor(look, thread, &frames, object)?,
        Resource::Lock | Resource::ReadLock => of_lock(look, thread, &frames, object)?,
        Resource::Initialization => {
            let running = initialization::initializers(look, thread);
            let (depth, _) = running.into_iter().find(|&(_, class)| jvm.is_same(class, object))?;
            return Some(frames.iter().find(|frame| frame.depth == depth)?.method.frame(jvm, None, None));
        }
        _ => return None,
    };
    Some(chosen.frame.method.frame(jvm, chosen.index, chosen.release))
}
