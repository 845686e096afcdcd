/* A robust mutex outlives its owner, and stays unusable if nobody repairs it. */
#include "common.h"

static pthread_mutex_t mutex;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int taken;

static void *die_holding(void *unused) {
    LOCK(&mutex);
    bump(&taken);
    OK(pthread_cond_signal(&changed));
    sleep_ms(100);
    return unused;
}

int main(void) {
    init_mutex(&mutex, PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_ROBUST, 0, 0);
    spawn(die_holding, NULL);
    await(&taken, 1);
    CHECK(pthread_mutex_lock(&mutex) == EOWNERDEAD);
    OK(pthread_mutex_consistent(&mutex));

    spawn(die_holding, NULL);
    CHECK(pthread_cond_wait(&changed, &mutex) == EOWNERDEAD);
    OK(pthread_mutex_consistent(&mutex));
    UNLOCK(&mutex);

    join(spawn(die_holding, NULL));
    CHECK(pthread_mutex_lock(&mutex) == EOWNERDEAD);
    UNLOCK(&mutex);
    for (int i = 0; i < 3; i++) CHECK(pthread_mutex_lock(&mutex) == ENOTRECOVERABLE);
    return done();
}
