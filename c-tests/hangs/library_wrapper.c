/* An inversion through a wrapper that lies in a library. */
#include "common.h"

void enter(pthread_mutex_t *mutex);
static pthread_mutex_t locks[2];
static int arrived;

static void *cross(void *number) {
    enter(&locks[number != NULL]);
    meet(&arrived, 2);
    enter(&locks[number == NULL]);
    UNLOCK(&locks[0]);
    UNLOCK(&locks[1]);
    return NULL;
}

int main(void) {
    run_many(cross, 2, NULL);
    return done();
}
