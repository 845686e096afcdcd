/* usage: crowded HOW. A program that works, but in which a future lockset is hardly ever available. */
#include "common.h"

enum { ROUNDS = 200 };
static MUTEX(a);
static MUTEX(b);
static MUTEX(signal_lock);
static pthread_mutex_t many[8];
static pthread_cond_t signalled = PTHREAD_COND_INITIALIZER;
static int ready, finished, turn;
volatile int never;

static void *nested(void *unused) {
    LOCK(&a);
    if (never) LOCK(&b), UNLOCK(&b), LOCK(&many[never]), UNLOCK(&many[never]);
    LOCK(&signal_lock);
    turn++;
    OK(pthread_cond_signal(&signalled));
    UNLOCK(&signal_lock);
    UNLOCK(&a);
    return unused;
}

/* A lock that is kept for good. */
static void *keeper(void *unused) {
    LOCK(&b);
    bump(&ready);
    await(&finished, 1);
    UNLOCK(&b);
    return unused;
}

/* Some lock of the array is always held, by a thread that may want a. */
static void *stream(void *number) {
    for (bump(&ready); !peek(&finished);) {
        LOCK(&many[(intptr_t)number]);
        sleep_ms(1);
        if (never) LOCK(&a), UNLOCK(&a);
        UNLOCK(&many[(intptr_t)number]);
    }
    return NULL;
}

/* The holder may want a, and waits for the thread that takes a. */
static void depend(int by_condition) {
    LOCK(&b);
    if (never) LOCK(&a), UNLOCK(&a);
    LOCK(&signal_lock);
    int before = turn;
    pthread_t other = spawn(nested, NULL);
    while (by_condition && turn == before) OK(pthread_cond_wait(&signalled, &signal_lock));
    UNLOCK(&signal_lock);
    join(other);
    UNLOCK(&b);
}

int main(int argc, char **argv) {
    pthread_t others[4];
    int count = MODE("kept") ? 1 : MODE("stream") ? 4 : 0;
    for (intptr_t i = 0; i < count; i++) others[i] = spawn(count == 1 ? keeper : stream, (void *)i);
    await(&ready, count);
    for (int i = 0; i < ROUNDS; i++) count ? (void)nested(NULL) : depend(MODE("condition"));
    bump(&finished);
    for (int i = 0; i < count; i++) join(others[i]);
    CHECK(turn == ROUNDS);
    return done();
}
