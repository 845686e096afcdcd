/* usage: short_lived COUNT. Makes that many locks, each taken under a lasting one. Memory must not grow. */
#include "common.h"

static MUTEX(registry);
static long count;

static void *churn(void *unused) {
    long before = 0;
    for (long i = 0; i < count; i++) {
        pthread_mutex_t *lock = calloc(1, sizeof *lock);
        LOCK(&registry), LOCK(lock), UNLOCK(lock), UNLOCK(&registry);
        free(lock);
        if (i == 300000) before = resident_kib();
    }
    CHECK(resident_kib() - before < 1024);
    printf("%ld KiB\n", resident_kib());
    return unused;
}

int main(int argc, char **argv) {
    count = atol(argv[1]);
    join(spawn(churn, NULL));
    return done();
}
