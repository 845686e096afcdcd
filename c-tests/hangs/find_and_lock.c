/* A lookup returns with its lock if it finds something, and at first it finds nothing. */
#include "common.h"

static pthread_mutex_t locks[2];
static int arrived;

NOINLINE static void enter(pthread_mutex_t *m) { LOCK(m); }

NOINLINE static int find_and_lock(pthread_mutex_t *m, int attempt) {
    enter(m);
    if (attempt == 2) return 1;
    UNLOCK(m);
    return 0;
}

static void *move(void *number) {
    pthread_mutex_t *from = &locks[number != NULL], *to = &locks[number == NULL];
    for (volatile int attempt = 0;; attempt++) {
        if (find_and_lock(from, attempt)) break;
    }
    meet(&arrived, 2);
    enter(to);
    UNLOCK(to);
    UNLOCK(from);
    return NULL;
}

int main(void) {
    run_many(move, 2, NULL);
    return done();
}
