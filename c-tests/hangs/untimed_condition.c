/* The waiter keeps one mutex through a wait, and the signaller asks for it before it lets go of the other. */
#include "common.h"

static MUTEX(queue);
static MUTEX(statistics);
static pthread_cond_t ready = PTHREAD_COND_INITIALIZER;
static int waiting, posted;

static void *consumer(void *unused) {
    LOCK(&statistics);
    LOCK(&queue);
    bump(&waiting);
    while (!posted) OK(pthread_cond_wait(&ready, &queue));
    UNLOCK(&queue);
    UNLOCK(&statistics);
    return unused;
}

static void *producer(void *unused) {
    await(&waiting, 1);
    LOCK(&queue);
    posted = 1;
    OK(pthread_cond_signal(&ready));
    LOCK(&statistics);
    UNLOCK(&statistics);
    UNLOCK(&queue);
    return unused;
}

int main(void) {
    run_both(consumer, producer);
    return done();
}
