//! Spin locks.

use crate::sys::lock::{Call, Mode};

acquire_hook!(pthread_spin_lock, Mode::Spin, Call::Blocking);
acquire_hook!(pthread_spin_trylock, Mode::Spin, Call::Try);
release_hook!(pthread_spin_unlock, Mode::Spin);
