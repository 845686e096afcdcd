//! Idle and timeout sources as messages. docs/races.md gives the orderings, and where GLib makes them so.
//!
//! A source is a callback too: attaching registers it, each dispatch invokes it, and removal unregisters it.
//! So whatever it has done happens before its removal.

use super::memory::boxed;
use super::tasks::end_task;
use crate::note::message::{AT_TIME, DELAYED, GLIB};
use crate::note::{Note, Tag};
use crate::system::{self, NextSymbol};
use crate::{events, state};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

const DEFAULT_PRIORITY: usize = 0;
const IDLE_PRIORITY: usize = 200;
/// Words of the public structures `GSource` and `GSourceFuncs`.
const FUNCTIONS_IN_SOURCE: usize = 2;
const DISPATCH_IN_FUNCTIONS: usize = 2;

static TABLES: [NextSymbol; 2] = [NextSymbol::new("g_idle_funcs\0"), NextSymbol::new("g_timeout_funcs\0")];
static DISPATCHERS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

fn word(structure: usize, index: usize) -> &'static AtomicUsize {
    // SAFETY: the callers pass one of GLib's structures, and use the word while that lives.
    unsafe { AtomicUsize::from_ptr((structure as *mut usize).add(index)) }
}

fn post(source: usize, context: usize, delay: Option<usize>, pc: usize) {
    let context = if context == 0 { next!(g_main_context_default()) } else { context };
    let priority = u64::from(next!(g_source_get_priority(source)) as u32) << 32;
    let kind = GLIB | priority | if delay.is_some() { DELAYED } else { AT_TIME };
    events::enqueue(context, source, kind, delay.unwrap_or(0) as u32 as u64, pc);
}

extern "C" fn dispatch<const TABLE: usize>(source: usize, callback: usize, data: usize) -> i32 {
    events::begin(source, (&raw const source) as usize);
    state::log_synchronization(Note::new(Tag::Invoke, 0, source, 0));
    let is_repeated = system::call(DISPATCHERS[TABLE].load(SeqCst), [source, callback, data]) as i32;
    // It keeps its old place among the sources, so nothing but its last dispatch is sure to come first.
    if is_repeated != 0 && next!(g_source_is_destroyed(source)) as i32 == 0 {
        post(source, next!(g_source_get_context(source)), None, 0);
    }
    events::end(source);
    is_repeated
}

/// Takes over the dispatching of the source's kind. Returns whether it is an idle source, or `None` for other kinds.
fn intercept_dispatch(source: usize) -> Option<bool> {
    let functions = word(source, FUNCTIONS_IN_SOURCE).load(SeqCst);
    let table = TABLES.iter().position(|table| table.address() == functions)?;
    let ours = [dispatch::<0> as *const (), dispatch::<1> as *const ()][table] as usize;
    let slot = word(functions, DISPATCH_IN_FUNCTIONS);
    let theirs = slot.load(SeqCst);
    if theirs != ours {
        DISPATCHERS[table].store(theirs, SeqCst);
        slot.store(ours, SeqCst);
    }
    Some(table == 0)
}

/// A timeout counts from its creation, so `delay` is known only for one that was created just now.
fn attach(source: usize, context: usize, delay: Option<usize>, pc: usize) -> usize {
    if let Some(is_idle) = state::current().filter(|_| source != 0).and_then(|_| intercept_dispatch(source)) {
        state::log_synchronization(Note::new(Tag::Register, pc, source, 0));
        post(source, context, if is_idle { Some(0) } else { delay }, pc);
        end_task();
    }
    next!(g_source_attach(source, context))
}

extern "C" fn attach_any(source: usize, context: usize, pc: usize) -> usize {
    attach(source, context, None, pc)
}

#[derive(Clone, Copy)]
enum When {
    Idle,
    Milliseconds(usize),
    Seconds(usize),
}

/// What GLib's own functions do, but through [`attach`].
fn add(
    when: When,
    context: usize,
    priority: usize,
    [function, data, notify]: [usize; 3],
    pc: usize,
) -> usize {
    let (source, delay) = match when {
        When::Idle => (next!(g_idle_source_new()), None),
        When::Milliseconds(span) => (next!(g_timeout_source_new(span)), Some(span)),
        When::Seconds(span) => (next!(g_timeout_source_new_seconds(span)), None),
    };
    next!(g_source_set_priority(source, priority));
    next!(g_source_set_callback(source, function, data, notify));
    let id = attach(source, context, delay, pc);
    next!(g_source_unref(source));
    id
}

/// Wraps a callback that returns nothing, so that its source is removed after one call.
fn once(function: usize, data: usize) -> [usize; 3] {
    static FREE: NextSymbol = NextSymbol::new("g_free\0");
    extern "C" fn run(pair: &[usize; 2]) -> i32 {
        system::call(pair[0], [pair[1]]);
        0
    }
    [run as *const () as usize, boxed([function, data]), FREE.address()]
}

macro_rules! adders {
    ($function:ident: $($name:ident($($argument:ident),*) $count:literal => $when:expr, $priority:expr, $callback:expr;)*) => {$(
        const _: () = {
            extern "C" fn body($($argument: usize,)* pc: usize) -> usize {
                match state::current() {
                    Some(_) if $function != 0 => add($when, 0, $priority, $callback, pc),
                    _ => next!($name($($argument),*)),
                }
            }
            export! { $name, $count, body; }
        };
    )*};
}

adders! { function:
    g_idle_add(function, data) 2 => When::Idle, IDLE_PRIORITY, [function, data, 0];
    g_idle_add_once(function, data) 2 => When::Idle, IDLE_PRIORITY, once(function, data);
    g_idle_add_full(priority, function, data, notify) 4 => When::Idle, priority, [function, data, notify];
    g_timeout_add(span, function, data) 3 => When::Milliseconds(span), DEFAULT_PRIORITY, [function, data, 0];
    g_timeout_add_once(span, function, data) 3 => When::Milliseconds(span), DEFAULT_PRIORITY, once(function, data);
    g_timeout_add_full(priority, span, function, data, notify) 5 => When::Milliseconds(span), priority, [function, data, notify];
    g_timeout_add_seconds(span, function, data) 3 => When::Seconds(span), DEFAULT_PRIORITY, [function, data, 0];
    g_timeout_add_seconds_full(priority, span, function, data, notify) 5 => When::Seconds(span), priority, [function, data, notify];
}

/// The context's owner calls the function at once, and so does a thread that can become the owner of its own default.
extern "C" fn invoke_full(
    context: usize,
    priority: usize,
    function: usize,
    data: usize,
    notify: usize,
    pc: usize,
) {
    let directly = || _ = next!(g_main_context_invoke_full(context, priority, function, data, notify));
    if function == 0 || state::current().is_none() {
        return directly();
    }
    let [context, own] = [context, next!(g_main_context_get_thread_default())]
        .map(|context| if context == 0 { next!(g_main_context_default()) } else { context });
    if next!(g_main_context_is_owner(context)) as i32 != 0 {
        directly();
    } else if context == own && next!(g_main_context_acquire(context)) as i32 != 0 {
        // No other callback of the loop can run meanwhile, so this is one of its events.
        let message = (&raw const context) as usize;
        events::enqueue(context, message, AT_TIME | GLIB, 0, pc);
        events::begin(message, message);
        directly();
        events::end(message);
        state::log_synchronization(Note::new(Tag::EnqueueEnd, pc, message, 0));
        next!(g_main_context_release(context));
    } else {
        add(When::Idle, context, priority, [function, data, notify], pc);
    }
}

extern "C" fn invoke(context: usize, function: usize, data: usize, pc: usize) {
    invoke_full(context, DEFAULT_PRIORITY, function, data, 0, pc);
}

fn removing(source: impl FnOnce() -> usize, pc: usize) {
    if let Some(source) = state::current().map(|_| source()).filter(|&source| source != 0) {
        state::log_synchronization(Note::new(Tag::Unregister, pc, source, 0));
    }
}

extern "C" fn destroy(source: usize, pc: usize) {
    removing(|| source, pc);
    next!(g_source_destroy(source));
}

extern "C" fn remove(id: usize, pc: usize) -> usize {
    removing(|| if id as u32 == 0 { 0 } else { next!(g_main_context_find_source_by_id(0, id)) }, pc);
    next!(g_source_remove(id))
}

extern "C" fn remove_by_data(data: usize, pc: usize) -> usize {
    removing(|| next!(g_main_context_find_source_by_user_data(0, data)), pc);
    next!(g_source_remove_by_user_data(data))
}

extern "C" fn remove_idle_by_data(data: usize, pc: usize) -> usize {
    removing(|| next!(g_main_context_find_source_by_funcs_user_data(0, TABLES[0].address(), data)), pc);
    next!(g_idle_remove_by_data(data))
}

export! {
    g_source_attach, 2, attach_any;
    g_main_context_invoke, 3, invoke;
    g_main_context_invoke_full, 5, invoke_full;
    g_source_destroy, 1, destroy;
    g_source_remove, 1, remove;
    g_source_remove_by_user_data, 1, remove_by_data;
    g_idle_remove_by_data, 1, remove_idle_by_data;
}
