/* usage: in_a_server join|upgrades|cycle. A deadlock in a process that handles signals and always has a running thread. */
#include "common.h"

static pthread_mutex_t locks[2];
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static int arrived;

static void on_signal(int signal) {}
static void *pass(void *unused) { return LOCK(&locks[0]), UNLOCK(&locks[0]), unused; }

static void *upgrade(void *unused) {
    OK(pthread_rwlock_rdlock(&table));
    bump(&arrived);
    await(&arrived, 2);
    OK(pthread_rwlock_wrlock(&table));
    return unused;
}

static void *invert(void *number) {
    LOCK(&locks[number != NULL]);
    bump(&arrived);
    await(&arrived, 2);
    LOCK(&locks[number == NULL]);
    return NULL;
}

int main(int argc, char **argv) {
    signal(SIGTERM, on_signal);
    spawn(stay_busy, NULL);
    if (MODE("join")) LOCK(&locks[0]), join(spawn(pass, NULL));
    run_many(MODE("cycle") ? invert : upgrade, 2, NULL);
    return done();
}
