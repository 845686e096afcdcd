/* Mutexes as semaphores: each thread relocks its own, and the other unlocks it. */
#include "common.h"

static pthread_mutex_t turn[2];
static MUTEX(other);
static int moves, ready;

static void *play(void *number) {
    int me = number != NULL;
    LOCK(&turn[me]);
    bump(&ready);
    await(&ready, 2);
    for (int i = 0; i < 5000; i++) {
        if (i || me) LOCK(&turn[me]);
        CHECK(moves++ % 2 == me);
        if (i % 2500 == 0) sleep_ms(150);
        UNLOCK(&turn[!me]);
    }
    return NULL;
}

static void *take(void *mutex) { return LOCK(mutex), NULL; }
static void *give_later(void *mutex) { return sleep_ms(150), UNLOCK(mutex), NULL; }
static void on_alarm(int signal) { UNLOCK(&other); }

int main(void) {
    run_many(play, 2, NULL);

    /* The owner has exited, and a thread that has not locked yet will release it. */
    join(spawn(take, &other));
    pthread_t giver = spawn(give_later, &other);
    LOCK(&other);
    join(giver);

    signal(SIGALRM, on_alarm);
    ualarm(300000, 0);
    LOCK(&other);
    return done();
}
