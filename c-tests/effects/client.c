/* Deadlocks with a library that has no source here: modules/store.c. */
#include "common.h"

void store_lock(void), store_unlock(void), store_flush(pthread_mutex_t *);
static MUTEX(session);
static int arrived;

static void *reader(void *unused) {
    store_lock();
    meet(&arrived, 2);
    store_flush(&session);
    store_unlock();
    return unused;
}

static void *writer(void *unused) {
    LOCK(&session);
    meet(&arrived, 2);
    store_lock();
    store_unlock();
    UNLOCK(&session);
    return unused;
}

int main(void) {
    run_both(reader, writer);
    return done();
}
