use crate::runtime::acquire::Call;
use crate::sys::lock::Mode;

acquire_hook!(pthread_rwlock_rdlock, Mode::Read, Call::Blocking);
acquire_hook!(pthread_rwlock_tryrdlock, Mode::Read, Call::Try);
timed_hooks!(pthread_rwlock_timedrdlock, pthread_rwlock_clockrdlock, Mode::Read);

acquire_hook!(pthread_rwlock_wrlock, Mode::Write, Call::Blocking);
acquire_hook!(pthread_rwlock_trywrlock, Mode::Write, Call::Try);
timed_hooks!(pthread_rwlock_timedwrlock, pthread_rwlock_clockwrlock, Mode::Write);

// Releasing is the same for both modes.
release_hook!(pthread_rwlock_unlock, Mode::Write);
