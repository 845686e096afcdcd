/* The first thread is created under a lock that is part of the deadlock. */
#include "common.h"

static MUTEX(first);
static MUTEX(second);
static int arrived;

NOINLINE void enter(pthread_mutex_t *mutex) { LOCK(mutex); }

static void *opposite(void *unused) {
    enter(&second), meet(&arrived, 2), enter(&first), UNLOCK(&first), UNLOCK(&second);
    return unused;
}

int main(void) {
    enter(&first);
    pthread_t other = spawn(opposite, NULL);
    meet(&arrived, 2), enter(&second), UNLOCK(&second), UNLOCK(&first);
    join(other);
    return done();
}
