/* gcc -O2 keeps one of two equal wrappers, and the callers of the other one deadlock. The unused parameter
 * makes it clone both first, so that no symbol of that one is left. */
#include "common.h"

static pthread_mutex_t locks[2];
static int arrived;

NOINLINE static void enter_leaf(pthread_mutex_t *m, int unused) { if (pthread_mutex_lock(m)) abort(); }
NOINLINE static void enter_outer(pthread_mutex_t *m, int unused) { if (pthread_mutex_lock(m)) abort(); }

static void *forward(void *unused) {
    enter_outer(&locks[0], 0);
    meet(&arrived, 2);
    enter_leaf(&locks[1], 0);
    UNLOCK(&locks[1]);
    UNLOCK(&locks[0]);
    return NULL;
}

static void *backward(void *unused) {
    enter_outer(&locks[1], 0);
    meet(&arrived, 2);
    enter_leaf(&locks[0], 0);
    UNLOCK(&locks[0]);
    UNLOCK(&locks[1]);
    return NULL;
}

int main(void) {
    run_both(forward, backward);
    return done();
}
