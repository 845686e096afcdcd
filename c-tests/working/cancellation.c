/* Cancellation in a condition wait and in a join runs cleanup handlers. A lock call is no cancellation
 * point, however long it waits. */
#include "common.h"

static MUTEX(mutex);
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static int started, cleaned, locked;

static void clean_up(void *unused) {
    CHECK(pthread_mutex_trylock(&mutex) == EBUSY);
    cleaned++;
    UNLOCK(&mutex);
}

static void *wait_for_ever(void *timed) {
    struct timespec far = in_ms(CLOCK_REALTIME, 100000);
    LOCK(&mutex);
    pthread_cleanup_push(clean_up, NULL);
    bump(&started);
    for (;;) timed ? pthread_cond_timedwait(&never, &mutex, &far) : pthread_cond_wait(&never, &mutex);
    pthread_cleanup_pop(0);
    return NULL;
}

static void *joiner(void *thread) { return join(*(pthread_t *)thread); }

static void *locker(void *asynchronous) {
    if (asynchronous) OK(pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL));
    LOCK(&mutex);
    locked++;
    UNLOCK(&mutex);
    for (;;) pause();
    return NULL;
}

static void cancel(pthread_t thread) {
    OK(pthread_cancel(thread));
    CHECK(join(thread) == PTHREAD_CANCELED);
}

int main(void) {
    for (intptr_t round = 0; round < 6; round++) {
        pthread_t waiter = spawn(wait_for_ever, (void *)(round % 2)), second = spawn(joiner, &waiter);
        await(&started, round + 1);
        sleep_ms(round * 10);
        cancel(second);
        cancel(waiter);
    }
    LOCK(&mutex);
    pthread_t deferred = spawn(locker, NULL);
    OK(pthread_cancel(deferred));
#ifdef __GLIBC__ /* musl holds even asynchronous cancellation off in a lock call. */
    pthread_t asynchronous = spawn(locker, &mutex);
    sleep_ms(200);
    cancel(asynchronous);
#else
    sleep_ms(200);
#endif
    UNLOCK(&mutex);
    CHECK(join(deferred) == PTHREAD_CANCELED && cleaned == 6 && locked == 1);
    return done();
}
