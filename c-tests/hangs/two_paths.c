/* usage: two_paths first|second. The same inner stack follows two different calls of a wrapper. */
#include "common.h"

static pthread_mutex_t locks[2];
static int arrived;
static volatile int first_path;

NOINLINE static void enter(pthread_mutex_t *m) { LOCK(m); }

static void *invert(void *number) {
    if (first_path) enter(&locks[number != NULL]);
    if (!first_path) enter(&locks[number != NULL]);
    meet(&arrived, 2);
    enter(&locks[number == NULL]);
    UNLOCK(&locks[0]);
    UNLOCK(&locks[1]);
    return NULL;
}

int main(int argc, char **argv) {
    first_path = MODE("first");
    run_many(invert, 2, NULL);
    return done();
}
