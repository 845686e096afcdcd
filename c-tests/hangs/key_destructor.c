/* The joined thread needs the joiner's lock in a key's destructor, and only in the third round of those. */
#include "common.h"

MUTEX(registry);
static pthread_key_t key;

static void count_down(void *rounds) {
    if ((long)rounds > 1) {
        OK(pthread_setspecific(key, (char *)rounds - 1));
    } else {
        LOCK(&registry);
        UNLOCK(&registry);
    }
}

static void *worker(void *rounds) {
    OK(pthread_setspecific(key, rounds));
    return NULL;
}

int main(void) {
    OK(pthread_key_create(&key, count_down));
    /* A thread without values shows the library that it can tell when no destructor is left. */
    join(spawn(worker, NULL));
    LOCK(&registry);
    join(spawn(worker, (void *)3));
    UNLOCK(&registry);
    return done();
}
