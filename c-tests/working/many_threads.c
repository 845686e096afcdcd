/* 5,000 threads on minimum-size stacks hold a lock each, and wait for one more. */
#include "common.h"
#include <limits.h>

enum { THREADS = 5000 };
static MUTEX(door);
static int arrived, passed;

static void *queue_up(void *unused) {
    MUTEX(own);
    LOCK(&own);
    bump(&arrived);
    LOCK(&door);
    passed++;
    UNLOCK(&door);
    UNLOCK(&own);
    return unused;
}

static void *crowd(void *unused) {
    pthread_attr_t small;
    OK(pthread_attr_init(&small) || pthread_attr_setstacksize(&small, PTHREAD_STACK_MIN));
    run_many(queue_up, THREADS, &small);
    return unused;
}

int main(void) {
    LOCK(&door);
    pthread_t thread = spawn(crowd, NULL);
    await(&arrived, THREADS);
    sleep_ms(200);
    UNLOCK(&door);
    join(thread);
    CHECK(passed == THREADS);
    return done();
}
