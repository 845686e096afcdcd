/* Readers and writers arrive at every point of each other's calls. None may get in too early, or sleep for ever. */
#include "common.h"

enum { THREADS = 4, ROUNDS = 50000 };
static pthread_rwlock_t rwlock;
static volatile long halves[2];
static int writes;

static void *race(void *number) {
    unsigned state = (intptr_t)number + 1;
    struct timespec never = in_ms(CLOCK_REALTIME, 3600000);
    for (int round = 0; round < ROUNDS; round++) {
        state = state * 1103515245 + 12345;
        unsigned choice = state >> 16;
        if (choice % 4 == 0) {
            OK(pthread_rwlock_rdlock(&rwlock));
            CHECK(halves[0] == halves[1]);
        } else {
            /* A timed call always goes to libc. */
            OK(choice % 4 == 1 ? pthread_rwlock_timedwrlock(&rwlock, &never) : pthread_rwlock_wrlock(&rwlock));
            halves[0]++;
            if (choice % 4096 == 2) sched_yield();
            halves[1]++;
            bump(&writes);
        }
        OK(pthread_rwlock_unlock(&rwlock));
        for (volatile unsigned pause = choice >> 10; pause; pause--) continue;
    }
    return NULL;
}

int main(void) {
    for (int prefers_writers = 0; prefers_writers < 2; prefers_writers++) {
        if (prefers_writers) prefer_writers(&rwlock);
        else OK(pthread_rwlock_init(&rwlock, NULL));
        run_many(race, THREADS, NULL);
        CHECK(halves[0] == writes && halves[1] == writes);
        OK(pthread_rwlock_trywrlock(&rwlock) || pthread_rwlock_unlock(&rwlock) || pthread_rwlock_destroy(&rwlock));
    }
    return done();
}
