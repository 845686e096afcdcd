/* A library with a lock of its own, which it takes in a helper. */
#include "common.h"

static MUTEX(store_mutex);

NOINLINE static void take(pthread_mutex_t *mutex) { LOCK(mutex); }
void store_lock(void) { take(&store_mutex), errno = 0; }
void store_unlock(void) { UNLOCK(&store_mutex); }
void store_flush(pthread_mutex_t *callers) { take(callers), UNLOCK(callers); }
