/* A cycle of 500 threads. */
#include "common.h"

enum { THREADS = 500 };
static pthread_mutex_t locks[THREADS];
static int arrived;

static void *link_up(void *number) {
    LOCK(&locks[(intptr_t)number]);
    bump(&arrived);
    await(&arrived, THREADS);
    LOCK(&locks[((intptr_t)number + 1) % THREADS]);
    return NULL;
}

int main(void) {
    run_many(link_up, THREADS, NULL);
    return done();
}
