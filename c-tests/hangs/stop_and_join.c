/* A thread sets a flag under a lock, and joins a worker that takes that lock until it sees the flag. */
#include "common.h"

MUTEX(state);
static int stops, rounds;

static void *worker(void *unused) {
    for (int is_last = 0; !is_last; sleep_ms(10)) {
        LOCK(&state);
        is_last = stops;
        bump(&rounds);
        UNLOCK(&state);
    }
    return unused;
}

int main(void) {
    pthread_t thread = spawn(worker, NULL);
    await(&rounds, 1);
    LOCK(&state);
    stops = 1;
    join(thread);
    UNLOCK(&state);
    return done();
}
