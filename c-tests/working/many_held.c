/* A thread holds 50,000 locks, blocks, and releases them forwards, backwards and scattered. */
#include "common.h"

enum { LOCKS = 50000 };
static pthread_mutex_t locks[LOCKS];
static MUTEX(door);

static void *hoard(void *unused) {
    long strides[] = {1, LOCKS - 1, 7919};
    for (int round = 0; round < 3; round++) {
        for (int i = 0; i < LOCKS; i++) LOCK(&locks[i]);
        LOCK(&door);
        UNLOCK(&door);
        for (long i = 0; i < LOCKS; i++) UNLOCK(&locks[i * strides[round] % LOCKS]);
    }
    return unused;
}

int main(void) {
    LOCK(&door);
    pthread_t thread = spawn(hoard, NULL);
    sleep_ms(100);
    UNLOCK(&door);
    join(thread);
    for (int i = 0; i < LOCKS; i++) OK(pthread_mutex_destroy(&locks[i]));
    return done();
}
