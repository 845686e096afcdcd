//! Hooks for GLib's mutexes, queues and thread pools. They are built on futexes, so the pthread hooks do not
//! see them.

use super::memory::boxed;
use crate::atomics::{acquire, release};
use crate::note::{ACQUIRES, IS_INCIDENTAL, LOADS, Note, RELEASES, STORES, Tag};
use crate::{state, system};

fn lock(tag: Tag, mutex: usize, guards_condition: bool) {
    state::log_synchronization(Note::new(tag, 0, mutex, guards_condition.into()));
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
    g_object_unref(object) { state::log_synchronization(Note::new(Tag::Atomic, 0, object, LOADS | STORES | ACQUIRES | RELEASES | IS_INCIDENTAL)) } {}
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
            boxed([function, with]),
            threads,
            exclusive,
            error
        )),
        _ => next!(g_thread_pool_new(function, with, threads, exclusive, error)),
    }
}
