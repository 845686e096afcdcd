/* usage: ring THREADS. Each thread takes its own lock and then its neighbour's, on a minimum-size stack. */
#include "common.h"
#include <limits.h>

static pthread_mutex_t forks[16];
static int seats, seated;

static void *dine(void *number) {
    pthread_mutex_t *own = &forks[(intptr_t)number], *next = &forks[((intptr_t)number + 1) % seats];
    LOCK(own);
    meet(&seated, seats);
    LOCK(next);
    UNLOCK(next);
    UNLOCK(own);
    return NULL;
}

int main(int argc, char **argv) {
    pthread_attr_t small;
    seats = atoi(argv[1]);
    OK(pthread_attr_init(&small));
    OK(pthread_attr_setstacksize(&small, PTHREAD_STACK_MIN));
    run_many(dine, seats, &small);
    return done();
}
