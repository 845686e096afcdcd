/* usage: ping_pong ROUNDS. Two threads take turns through one mutex and one condition. Prints the ns per turn. */
#include "timing.h"

static MUTEX(mutex);
static pthread_cond_t turn_changed = PTHREAD_COND_INITIALIZER;
static long rounds, turns;
static double start, end;

static void *play(void *player) {
    for (long i = 0; i < rounds; i++) {
        LOCK(&mutex);
        while (turns % 2 != (intptr_t)player) OK(pthread_cond_wait(&turn_changed, &mutex));
        /* The clock starts when both threads have had a turn, and so are running. */
        if (++turns == 2) start = now_ns(CLOCK_MONOTONIC);
        if (turns == 2 * rounds) end = now_ns(CLOCK_MONOTONIC);
        OK(pthread_cond_signal(&turn_changed));
        UNLOCK(&mutex);
    }
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 2 && (rounds = atol(argv[1])) > 1);
    run_many(play, 2, NULL);
    printf("%.1f\n", (end - start) / (turns - 2));
}
