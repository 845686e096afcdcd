/* usage: short_lived_threads COUNT. Memory must not grow, even though some threads end holding a lock. */
#include "common.h"

static MUTEX(mutex);
static long count;

static void *tick(void *number) {
    MUTEX(own);
    if (!number) LOCK(&own);
    LOCK(&mutex);
    count++;
    UNLOCK(&mutex);
    return NULL;
}

int main(int argc, char **argv) {
    long total = atol(argv[1]), before = 0;
    pthread_attr_t small;
    OK(pthread_attr_init(&small) || pthread_attr_setstacksize(&small, 65536));
    while (count < total) {
        run_many(tick, 20, &small);
        if (count == 5000) before = resident_kib();
    }
    CHECK(resident_kib() - before < 512);
    return done();
}
