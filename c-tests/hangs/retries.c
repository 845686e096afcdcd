/* usage: retries try|timed|both|backs-off|gives-up. A thread keeps one mutex while it repeats a call for another,
 * whose holder needs the first. The last two modes work: one releases its mutex between tries, and one stops. */
#include "common.h"

MUTEX(left);
MUTEX(right);
static const char *how;
static int arrived;

static int is(const char *mode) { return strcmp(how, mode) == 0; }

static int attempt(pthread_mutex_t *mutex) {
    struct timespec deadline = in_ms(CLOCK_REALTIME, 20);
    return is("timed") ? pthread_mutex_timedlock(mutex, &deadline) : pthread_mutex_trylock(mutex);
}

static void *retries(void *unused) {
    long start = now_ms();
    LOCK(&left);
    meet(&arrived, 2);
    while (attempt(&right)) {
        if (is("gives-up") && now_ms() - start > 1500) return UNLOCK(&left), unused;
        if (is("backs-off")) UNLOCK(&left);
        sleep_ms(1);
        if (is("backs-off")) LOCK(&left);
    }
    UNLOCK(&right);
    UNLOCK(&left);
    return unused;
}

static void *inverts(void *unused) {
    LOCK(&right);
    meet(&arrived, 2);
    if (is("both")) {
        while (attempt(&left)) sleep_ms(1);
    } else {
        LOCK(&left);
    }
    if (is("backs-off")) UNLOCK(&left), sleep_ms(3500), LOCK(&left);
    UNLOCK(&left);
    UNLOCK(&right);
    return unused;
}

int main(int argc, char **argv) {
    how = argv[1];
    run_both(retries, inverts);
    return done();
}
