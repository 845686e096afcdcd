/* A server forks one worker after another, and each would deadlock. Prints their statuses. */
#include "common.h"

static pthread_mutex_t locks[2];
static int arrived;

static void *invert(void *number) {
    LOCK(&locks[number != NULL]);
    meet(&arrived, 2);
    LOCK(&locks[number == NULL]);
    UNLOCK(&locks[0]);
    UNLOCK(&locks[1]);
    return NULL;
}

int main(void) {
    for (int worker = 0; worker < 3; worker++) {
        pid_t child = fork();
        if (child == 0) run_many(invert, 2, NULL), _exit(0);
        printf("%d ", status_of(child));
    }
    return done();
}
