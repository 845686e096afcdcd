/* usage: cancelled_holder deferred|asynchronous. A thread is cancelled while it holds a lock. */
#include "common.h"

MUTEX(statistics);
static int type, locked, requested;

NOINLINE static void report(int is_periodic) {
    LOCK(&statistics);
    if (is_periodic) bump(&locked), await(&requested, 1), sleep_ms(50);
    UNLOCK(&statistics);
}

static void *periodic(void *unused) {
    OK(pthread_setcanceltype(type, NULL));
    for (;;) report(1), sleep_ms(1000);
    return unused;
}

int main(int argc, char **argv) {
    type = MODE("asynchronous") ? PTHREAD_CANCEL_ASYNCHRONOUS : PTHREAD_CANCEL_DEFERRED;
    pthread_t thread = spawn(periodic, NULL);
    await(&locked, 1);
    OK(pthread_cancel(thread));
    bump(&requested);
    CHECK(join(thread) == PTHREAD_CANCELED);
    report(0);
    return done();
}
