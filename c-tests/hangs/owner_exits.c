/* usage: owner_exits HOW. A thread ends while it holds a lock that another one needs. */
#include "common.h"

MUTEX(state);
pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int started, finished;

static void *returns(void *unused) {
    LOCK(&state);
    finished = 1;
    OK(pthread_cond_signal(&changed));
    return unused;
}

static void *reads(void *unused) {
    OK(pthread_rwlock_rdlock(&table));
    return unused;
}

static void *waits(void *unused) {
    LOCK(&state);
    bump(&started);
    while (!finished) OK(pthread_cond_wait(&changed, &state));
    UNLOCK(&state);
    return unused;
}

int main(int argc, char **argv) {
    if (MODE("cancelled")) {
        pthread_t thread = spawn(waits, NULL);
        await(&started, 1);
        OK(pthread_cancel(thread));
        join(thread);
    } else if (MODE("reader")) {
        join(spawn(reads, NULL));
        OK(pthread_rwlock_wrlock(&table));
    } else if (MODE("condition")) {
        LOCK(&state);
        spawn(returns, NULL);
        while (!finished) OK(pthread_cond_wait(&changed, &state));
    } else if (MODE("joined-waiter")) {
        pthread_t thread = spawn(waits, NULL);
        await(&started, 1);
        join(spawn(returns, NULL));
        join(thread);
    } else {
        join(spawn(returns, NULL));
    }
    LOCK(&state);
    return done();
}
