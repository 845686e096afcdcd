/* usage: join_under_lock [spawned-under]. The joined thread needs the lock that the joiner holds. It could
 * finish first, unless it was started under that lock. */
#include "common.h"

MUTEX(registry);

static void *worker(void *unused) {
    sleep_ms(200);
    LOCK(&registry);
    UNLOCK(&registry);
    return unused;
}

int main(int argc, char **argv) {
    pthread_t thread = argc > 1 ? 0 : spawn(worker, NULL);
    LOCK(&registry);
    OK(pthread_join(argc > 1 ? spawn(worker, NULL) : thread, NULL));
    UNLOCK(&registry);
    return done();
}
