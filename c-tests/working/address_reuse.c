/* A lock is freed while held, and its address becomes a new one. Going by addresses, there is a cycle. */
#include "common.h"

static pthread_mutex_t reused;
static pthread_rwlock_t reused_rwlock;
static MUTEX(stable);
static int step;

static void *holds_new_locks(void *unused) {
    OK(pthread_mutex_lock(&reused) || pthread_rwlock_rdlock(&reused_rwlock));
    bump(&step);
    sleep_ms(200);
    UNLOCK(&reused);
    sleep_ms(200);
    OK(pthread_rwlock_unlock(&reused_rwlock));
    return unused;
}

static void *wants_new_locks(void *unused) {
    await(&step, 1);
    LOCK(&stable);
    bump(&step);
    OK(pthread_mutex_lock(&reused) || pthread_rwlock_wrlock(&reused_rwlock));
    UNLOCK(&stable);
    return unused;
}

int main(void) {
    OK(pthread_mutex_lock(&reused) || pthread_rwlock_rdlock(&reused_rwlock));
    OK(pthread_mutex_init(&reused, NULL) || pthread_rwlock_init(&reused_rwlock, NULL));
    pthread_t holder = spawn(holds_new_locks, NULL), waiter = spawn(wants_new_locks, NULL);
    await(&step, 2);
    LOCK(&stable);
    join(holder);
    join(waiter);
    return done();
}
