/* Threads that queue on a mutex one after another get it in that order, however long they have waited. */
#include "common.h"

enum { THREADS = 6 };
static pthread_mutex_t mutex;
static int tids[THREADS], served;

static void *queue_up(void *number) {
    note_tid(&tids[(intptr_t)number]);
    LOCK(&mutex);
    CHECK(served++ == (intptr_t)number);
    UNLOCK(&mutex);
    return NULL;
}

int main(void) {
    for (int inherits = 0; inherits < 2; inherits++) {
        pthread_t threads[THREADS];
        init_mutex(&mutex, PTHREAD_MUTEX_NORMAL, 0, inherits, 0);
        memset(tids, served = 0, sizeof tids);
        LOCK(&mutex);
        for (intptr_t i = 0; i < THREADS; i++) {
            threads[i] = spawn(queue_up, (void *)i);
            await_sleep(&tids[i]);
            sleep_ms(40);
        }
        UNLOCK(&mutex);
        for (int i = 0; i < THREADS; i++) join(threads[i]);
    }
    return done();
}
