/* usage: slow pair|ring MS. Deadlocks in which each thread sleeps that long between its two locks. */
#include "common.h"

enum { SEATS = 5 };
static MUTEX(a);
static MUTEX(b);
static pthread_mutex_t forks[SEATS];
static int pause_ms, started;

static void pause_once(void) { sleep_ms(bump(&started) == 1 ? pause_ms : 300); }

static void *forward(void *unused) {
    LOCK(&a), pause_once(), LOCK(&b), UNLOCK(&b), UNLOCK(&a);
    return unused;
}

static void *backward(void *unused) {
    LOCK(&b), pause_once(), LOCK(&a), UNLOCK(&a), UNLOCK(&b);
    return unused;
}

static void *dine(void *number) {
    int left = (intptr_t)number;
    LOCK(&forks[left]);
    sleep_ms(pause_ms);
    LOCK(&forks[(left + 1) % SEATS]);
    UNLOCK(&forks[(left + 1) % SEATS]);
    UNLOCK(&forks[left]);
    return NULL;
}

int main(int argc, char **argv) {
    pause_ms = atoi(argv[2]);
    MODE("pair") ? run_both(forward, backward) : run_many(dine, SEATS, NULL);
    return done();
}
