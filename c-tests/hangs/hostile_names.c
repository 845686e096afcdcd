/* An inversion in threads whose names would upset a terminal, after the program has changed its
 * directory and closed what it could. */
#include "common.h"

static pthread_mutex_t locks[2];
static int arrived;

static void *invert(void *number) {
    OK(pthread_setname_np(pthread_self(), number ? "\x1b[2J\nend\n" : "\"\\ \xff%20"));
    LOCK(&locks[number != NULL]);
    meet(&arrived, 2);
    LOCK(&locks[number == NULL]);
    UNLOCK(&locks[0]);
    UNLOCK(&locks[1]);
    return NULL;
}

int main(void) {
    OK(chdir("/") || clearenv());
    for (int descriptor = 3; descriptor < 256; descriptor++) close(descriptor);
    run_many(invert, 2, NULL);
    return done();
}
