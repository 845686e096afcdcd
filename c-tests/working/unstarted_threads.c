/* The only pointer to each block is the argument of a thread that may not have started when main returns. */
#include "common.h"
#include <sched.h>

static void *keep(void *block) {
    void *volatile kept = block;
    pause();
    return kept;
}

NOINLINE static void start_one(void) { OK(pthread_detach(spawn(keep, malloc(100)))); }

int main(void) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    OK(sched_setaffinity(0, sizeof one, &one));
    for (int i = 0; i < 20; i++) start_one();
    return done();
}
