//! Records each GTask that runs in a worker thread as an event.

use crate::note::message::TASK;
use crate::note::{Note, Tag};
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
    state::log_synchronization(Note::new(Tag::EnqueueEnd, pc, task, 0));
}

export! {
    g_task_run_in_thread, 2, in_thread;
    g_task_run_in_thread_sync, 2, in_thread_and_wait;
}
