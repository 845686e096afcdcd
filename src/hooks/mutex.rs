use crate::runtime::acquire::Call;
use crate::sys::lock::Mode;

acquire_hook!(pthread_mutex_lock, Mode::Mutex, Call::Blocking);
acquire_hook!(pthread_mutex_trylock, Mode::Mutex, Call::Try);
timed_hooks!(pthread_mutex_timedlock, pthread_mutex_clocklock, Mode::Mutex);
release_hook!(pthread_mutex_unlock, Mode::Mutex);
