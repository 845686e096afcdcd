/* usage: thread_cost THREADS. Starts and joins one thread after another. Prints the ns per thread.
 * Each takes one lock, since a library may set a thread up only then. */
#include "timing.h"

static MUTEX(mutex);

static void *lock_once(void *unused) {
    LOCK(&mutex);
    UNLOCK(&mutex);
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc == 2 && atol(argv[1]) > 0);
    long threads = atol(argv[1]);
    /* The first thread pays for what libc and the library do once. */
    join(spawn(lock_once, NULL));
    double start = now_ns(CLOCK_MONOTONIC);
    for (long i = 0; i < threads; i++) join(spawn(lock_once, NULL));
    printf("%.1f\n", (now_ns(CLOCK_MONOTONIC) - start) / threads);
}
