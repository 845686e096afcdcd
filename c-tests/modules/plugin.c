/* A lock-order inversion for threads 0 and 1, and a lock wrapper. It is built as a module, or included. */
#include "common.h"

static pthread_mutex_t locks[2];
static int arrived;

void *invert(void *number) {
    LOCK(&locks[number != NULL]);
    meet(&arrived, 2);
    LOCK(&locks[number == NULL]);
    UNLOCK(&locks[0]);
    UNLOCK(&locks[1]);
    return NULL;
}

void enter(pthread_mutex_t *mutex) { LOCK(mutex); }
