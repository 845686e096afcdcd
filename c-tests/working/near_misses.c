/* Things that look like a cycle and are none. */
#include "common.h"

static pthread_mutex_t locks[2];
static pthread_rwlock_t tables[2];
static pthread_cond_t tick = PTHREAD_COND_INITIALIZER;
static int timed_arrived, readers_arrived, woken;

static void *one_side_gives_up(void *number) {
    struct timespec deadline = in_ms(CLOCK_REALTIME, 400);
    LOCK(&locks[number != NULL]);
    meet(&timed_arrived, 2);
    if ((number ? pthread_mutex_timedlock(&locks[0], &deadline) : pthread_mutex_lock(&locks[1])) == 0) {
        UNLOCK(&locks[number == NULL]);
    }
    UNLOCK(&locks[number != NULL]);
    return NULL;
}

static void *readers_share(void *number) {
    OK(pthread_rwlock_rdlock(&tables[number != NULL]));
    meet(&readers_arrived, 2);
    OK(pthread_rwlock_rdlock(&tables[number == NULL]));
    OK(pthread_rwlock_unlock(&tables[0]) || pthread_rwlock_unlock(&tables[1]));
    return NULL;
}

static void *waits_with_mutex_released(void *unused) {
    LOCK(&locks[0]);
    while (!woken) OK(pthread_cond_wait(&tick, &locks[0]));
    UNLOCK(&locks[0]);
    return unused;
}

static void *holds_it_meanwhile(void *unused) {
    sleep_ms(50);
    LOCK(&locks[0]);
    woken = 1;
    OK(pthread_cond_signal(&tick));
    sleep_ms(100);
    UNLOCK(&locks[0]);
    return unused;
}

/* Each waits for the other in turn, just long enough to look, but never both at once. */
static void *alternate(void *number) {
    for (int i = 0; i < 20; i++) {
        LOCK(&locks[number != NULL]);
        sleep_ms(19 + i % 4);
        if (number) LOCK(&locks[0]), UNLOCK(&locks[0]);
        UNLOCK(&locks[number != NULL]);
        LOCK(&locks[number == NULL]);
        UNLOCK(&locks[number == NULL]);
    }
    return NULL;
}

int main(void) {
    run_many(one_side_gives_up, 2, NULL);
    run_many(readers_share, 2, NULL);
    run_both(waits_with_mutex_released, holds_it_meanwhile);
    run_many(alternate, 2, NULL);
    return done();
}
