/* usage: two_paths first|second. The same inner stack follows two different calls of a wrapper. */
#include "common.h"

/* Globals would be covered at every site after the second hang. */
static pthread_mutex_t *locks;
static int arrived;
static volatile int first_path;

NOINLINE static void enter(pthread_mutex_t *m) { LOCK(m); }

static void *invert(void *number) {
    /* Otherwise the compiler makes a call for each thread, and so further paths. */
    pthread_mutex_t *volatile own = &locks[number != NULL];
    if (first_path) enter(own);
    if (!first_path) enter(own);
    meet(&arrived, 2);
    enter(&locks[number == NULL]);
    UNLOCK(&locks[0]);
    UNLOCK(&locks[1]);
    return NULL;
}

int main(int argc, char **argv) {
    first_path = MODE("first");
#ifdef IN_GAP
    /* The linker puts this in the middle of a page. What lies before it is in no segment, and musl's malloc uses that. */
    static char far __attribute__((section(".far"))) = 1;
    char *volatile segment = &far;
    locks = memset(segment - 1024, 0, 2 * sizeof *locks);
#else
    locks = calloc(2, sizeof *locks);
#endif
    run_many(invert, 2, NULL);
    return done();
}
