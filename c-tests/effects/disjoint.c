/* Threads with nested locks of their own. They all meet inside, so the program fails if one is held back. */
#include "common.h"

struct pair { pthread_mutex_t outer, inner; };
static MUTEX(a1);
static MUTEX(a2);
static MUTEX(b1);
static MUTEX(b2);
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static int inside;

NOINLINE void nest(pthread_mutex_t *outer, pthread_mutex_t *inner) {
    LOCK(outer);
    LOCK(inner);
    OK(pthread_rwlock_rdlock(&table));
    bump(&inside);
    for (int waited = 0; peek(&inside) < 4; waited++) CHECK(waited < 800), sleep_ms(1);
    OK(pthread_rwlock_unlock(&table));
    UNLOCK(inner);
    UNLOCK(outer);
}

static void *first(void *unused) { return nest(&a1, &a2), unused; }
static void *second(void *unused) { return sleep_ms(10), nest(&b1, &b2), unused; }

static void *on_the_heap(void *memory) {
    struct pair *pair = memory;
    sleep_ms(20);
    nest(&pair->outer, &pair->inner);
    return NULL;
}

int main(void) {
    pthread_t third = spawn(on_the_heap, calloc(1, sizeof(struct pair)));
    pthread_t fourth = spawn(on_the_heap, calloc(1, sizeof(struct pair)));
    run_both(first, second);
    join(third);
    join(fourth);
    return done();
}
