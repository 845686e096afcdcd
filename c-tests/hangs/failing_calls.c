/* usage: failing_calls try|timed hang|apart|needed|fallback. One side of an inversion takes its first lock with a
 * call that can fail, and repeats that until it succeeds.
 *
 *   hang      They deadlock.
 *   apart     They use other locks, and the other side keeps its first until the call has returned once.
 *   needed    The same, until the call has succeeded.
 *   fallback  As hang, but a failed call is followed by a blocking one. */
#include "common.h"

pthread_mutex_t locks[4];
static int holding, returned, succeeded, is_timed, falls_back, *awaited;

static void *slow(void *unused) {
    LOCK(&locks[0]);
    bump(&holding);
    if (awaited) await(awaited, 1);
    else sleep_ms(300);
    LOCK(&locks[1]);
    UNLOCK(&locks[1]);
    UNLOCK(&locks[0]);
    return unused;
}

NOINLINE static void work(pthread_mutex_t *first, pthread_mutex_t *second) {
    for (;;) {
        struct timespec due = in_ms(CLOCK_REALTIME, 30);
        int status = is_timed ? pthread_mutex_timedlock(first, &due) : pthread_mutex_trylock(first);
        if (bump(&returned) == 1) printf("first: %s\n", status == 0 ? "taken" : status == EBUSY ? "busy" : "timed out");
        if (status == 0) break;
        CHECK(status == (is_timed ? ETIMEDOUT : EBUSY));
        if (falls_back) {
            LOCK(first);
            break;
        }
        sleep_ms(1);
    }
    bump(&succeeded);
    LOCK(second);
    UNLOCK(second);
    UNLOCK(first);
}

int main(int argc, char **argv) {
    is_timed = MODE("timed");
    argc--, argv++;
    falls_back = MODE("fallback");
    awaited = MODE("apart") ? &returned : MODE("needed") ? &succeeded : NULL;
    pthread_t other = spawn(slow, NULL);
    await(&holding, 1);
    work(&locks[awaited ? 2 : 1], &locks[awaited ? 3 : 0]);
    join(other);
    return done();
}
