/* usage: mutex_kinds KIND. An inversion on mutexes of that kind, or with first locks taken that way. */
#include "common.h"

static pthread_mutex_t locks[2];
static int ready, arrived, recursive, twice, renewed, trying, timed;

static void *invert(void *number) {
    pthread_mutex_t *first = &locks[number != NULL], *second = &locks[number == NULL];
    struct timespec deadline = in_ms(CLOCK_REALTIME, 60000);
    if (renewed) {
        OK(pthread_mutex_trylock(first));
        memset(first, 0, sizeof *first);
        bump(&ready);
        await(&ready, 2);
    }
    if (trying) while (pthread_mutex_trylock(first)) sleep_ms(1);
    else if (timed) OK(pthread_mutex_timedlock(first, &deadline));
    else LOCK(first);
    if (recursive) {
        LOCK(first);
        UNLOCK(first);
    }
    if (twice) LOCK(first);
    meet(&arrived, 2);
    LOCK(second);
    UNLOCK(second);
    if (twice) UNLOCK(first);
    UNLOCK(first);
    return NULL;
}

int main(int argc, char **argv) {
    twice = MODE("held-twice"), renewed = MODE("renewed-while-held");
    recursive = twice || MODE("recursive"), trying = MODE("trylock"), timed = MODE("timedlock");
    int type = recursive            ? PTHREAD_MUTEX_RECURSIVE
               : MODE("errorcheck") ? PTHREAD_MUTEX_ERRORCHECK
               : MODE("adaptive")   ? PTHREAD_MUTEX_ADAPTIVE_NP
                                    : PTHREAD_MUTEX_NORMAL;
    for (int i = 0; i < 2; i++) init_mutex(&locks[i], type, MODE("robust"), MODE("inherit"), MODE("shared"));
    run_many(invert, 2, NULL);
    return done();
}
