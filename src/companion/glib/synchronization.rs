//! GTask, and GLib's own synchronization, which is built on futexes.

use crate::atomics::{acquire, release};
use crate::note::message::TASK;
use crate::note::{ACQUIRES, IS_INCIDENTAL, LOADS, Note, RELEASES, STORES, Tag};
use crate::{events, state, system};

const FUNCTION_KEY: &core::ffi::CStr = c"dimmunix-function";

/// A task's event lasts until its thread has posted the completion, which GIO does after the function returns.
pub fn end_task() {
    state::current()
        .map(|state| state.task.take())
        .filter(|&task| task != 0)
        .inspect(|&task| events::end(task));
}

extern "C" fn run_task<const IS_SYNCHRONOUS: bool>(
    task: usize,
    object: usize,
    data: usize,
    cancellable: usize,
) {
    end_task();
    events::begin(task, (&raw const task) as usize);
    system::call(
        next!(g_object_get_data(task, FUNCTION_KEY.as_ptr() as usize)),
        [task, object, data, cancellable],
    );
    state::current().inspect(|state| state.task.set(task));
    if IS_SYNCHRONOUS {
        end_task();
    }
}

/// Returns the function for GIO to run.
fn posted<const IS_SYNCHRONOUS: bool>(task: usize, function: usize, pc: usize) -> usize {
    if state::current().is_none() || task == 0 {
        return function;
    }
    next!(g_object_set_data(task, FUNCTION_KEY.as_ptr() as usize, function));
    events::enqueue(0, task, TASK, 0, pc);
    run_task::<IS_SYNCHRONOUS> as *const () as usize
}

extern "C" fn in_thread(task: usize, function: usize, pc: usize) {
    next!(g_task_run_in_thread(task, posted::<false>(task, function, pc)));
}

extern "C" fn in_thread_and_wait(task: usize, function: usize, pc: usize) {
    next!(g_task_run_in_thread_sync(task, posted::<true>(task, function, pc)));
    state::tell(Note::new(Tag::EnqueueEnd, pc, task, 0));
}

export! {
    g_task_run_in_thread, 2, in_thread;
    g_task_run_in_thread_sync, 2, in_thread_and_wait;
}

fn lock(tag: Tag, mutex: usize, guards_condition: bool) {
    state::tell(Note::new(tag, 0, mutex, guards_condition.into()));
}

/// Items are told apart by their values, with a bit that keeps those from the addresses of atomics.
fn item(data: usize) -> usize {
    data ^ 1 << 54
}

/// The first block runs before the real call, and the second after it.
macro_rules! around {
    ($result:ident: $($name:ident($($argument:ident),*) $before:block $after:block)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name($($argument: usize),*) -> usize {
            $before;
            let $result = next!($name($($argument),*));
            $after;
            $result
        }
    )*};
}

around! { result:
    g_mutex_lock(mutex) {} { lock(Tag::Lock, mutex, false) }
    g_mutex_trylock(mutex) {} { (result as i32 != 0).then(|| lock(Tag::Lock, mutex, false)) }
    g_mutex_unlock(mutex) { lock(Tag::Unlock, mutex, false) } {}
    g_cond_wait(condition, mutex) { lock(Tag::Unlock, mutex, true) } { lock(Tag::Lock, mutex, true) }
    g_cond_wait_until(condition, mutex, time) { lock(Tag::Unlock, mutex, true) } { lock(Tag::Lock, mutex, true) }
    g_async_queue_push(queue, data) { release(item(data)) } {}
    g_async_queue_push_unlocked(queue, data) { release(item(data)) } {}
    g_async_queue_push_front(queue, data) { release(item(data)) } {}
    g_async_queue_push_sorted(queue, data, compare, with) { release(item(data)) } {}
    g_async_queue_pop(queue) {} { acquire(item(result)) }
    g_async_queue_pop_unlocked(queue) {} { acquire(item(result)) }
    g_async_queue_try_pop(queue) {} { acquire(item(result)) }
    g_async_queue_timeout_pop(queue, span) {} { acquire(item(result)) }
    g_thread_pool_push(pool, data, error) { release(item(data)) } {}
    g_thread_pool_free(pool, at_once, waits) {} { acquire(item(POOLS)) }
    g_once_init_enter(location) {} { acquire(location) }
    g_once_init_leave(location, value) { release(location) } {}
    g_object_unref(object) { state::tell(Note::new(Tag::Atomic, 0, object, LOADS | STORES | ACQUIRES | RELEASES | IS_INCIDENTAL)) } {}
}

/// Stands for all the work that pools have done.
const POOLS: usize = 1 << 50;

/// The pair stays, since the pool's threads can outlive the call that frees it.
#[unsafe(no_mangle)]
extern "C" fn g_thread_pool_new(
    function: usize,
    with: usize,
    threads: usize,
    exclusive: usize,
    error: usize,
) -> usize {
    extern "C" fn work(data: usize, pair: &[usize; 2]) {
        acquire(item(data));
        system::call(pair[0], [data, pair[1]]);
        release(item(POOLS));
    }
    match state::current() {
        Some(_) if function != 0 => next!(g_thread_pool_new(
            work as *const () as usize,
            super::sources::boxed([function, with]),
            threads,
            exclusive,
            error
        )),
        _ => next!(g_thread_pool_new(function, with, threads, exclusive, error)),
    }
}
