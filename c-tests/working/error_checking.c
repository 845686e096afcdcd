/* A refused unlock or relock leaves an error-checking mutex with its owner. */
#include "common.h"

static pthread_mutex_t mutex;

static void *intrude(void *unused) {
    CHECK(pthread_mutex_unlock(&mutex) == EPERM);
    CHECK(pthread_mutex_trylock(&mutex) == EBUSY);
    return unused;
}

int main(void) {
    init_mutex(&mutex, PTHREAD_MUTEX_ERRORCHECK, 0, 0, 0);
    for (int round = 0; round < 100; round++) {
        LOCK(&mutex);
        CHECK(pthread_mutex_lock(&mutex) == EDEADLK);
        join(spawn(intrude, NULL));
        UNLOCK(&mutex);
        CHECK(pthread_mutex_unlock(&mutex) == EPERM);
    }
    return done();
}
