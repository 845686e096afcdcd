//! Finds who has Python's global interpreter lock, from the process's memory.
//!
//! A thread that wants the lock waits on a condition variable, 5 ms at a time. In CPython 3.2 and later that variable
//! comes right after three words: the last holder's thread state, whether the lock is held, and how often it has
//! changed hands. The thread state has its thread's `pthread_t`, at an offset that differs between versions.

/// Every interpreter exports this function.
pub const SYMBOL: &str = "PyEval_RestoreThread";

const WORD: usize = size_of::<usize>();
/// How far into a thread state its `pthread_t` can lie.
const STATE_WORDS: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gil {
    thread_state: usize,
    /// While this stays the same, so does the holder.
    pub switches: usize,
}

impl Gil {
    /// `condition` is the address of its condition variable, and `read` gives the word at an address. `None` if the
    /// lock is free, or this is something else.
    pub fn held(condition: usize, read: &mut dyn FnMut(usize) -> Option<usize>) -> Option<Self> {
        let [thread_state, is_held, switches] =
            [3, 2, 1].map(|words| read(condition.checked_sub(words * WORD)?));
        (is_held? as u32 == 1).then_some(Self { thread_state: thread_state?, switches: switches? })
    }

    /// Words of the holder's thread state. One of them is its `pthread_t`, and none is another thread's.
    pub fn holder_words(self, read: &mut dyn FnMut(usize) -> Option<usize>) -> Vec<usize> {
        (0..STATE_WORDS).map_while(|index| read(self.thread_state.checked_add(index * WORD)?)).collect()
    }
}
