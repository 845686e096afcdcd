/* usage: in_vain janitor|objects. The first part works, but its effects have a cycle that the program never takes.
 * It ends only when threads have been in their critical sections together 2,000 times. The second part deadlocks. */
#include "common.h"

enum { WORKERS = 16, ENOUGH = 2000 };
static MUTEX(janitor);
static MUTEX(table);
static MUTEX(left);
static MUTEX(right);
static pthread_mutex_t *objects;
static int inside, together, arrived;
volatile int never;

static void *serve(void *unused) {
    while (peek(&together) < ENOUGH) {
        LOCK(&table);
        if (never) LOCK(&janitor), UNLOCK(&janitor);
        if (peek(&inside)) bump(&together);
        UNLOCK(&table);
        usleep(200);
    }
    return unused;
}

static void *sweep(void *unused) {
    while (peek(&together) < ENOUGH) {
        LOCK(&janitor);
        if (never) LOCK(&table), UNLOCK(&table);
        __atomic_store_n(&inside, 1, __ATOMIC_SEQ_CST);
        sleep_ms(150);
        __atomic_store_n(&inside, 0, __ATOMIC_SEQ_CST);
        UNLOCK(&janitor);
    }
    return unused;
}

static void *work(void *number) {
    while (peek(&together) < ENOUGH) {
        LOCK(&objects[(intptr_t)number]);
        if (never) LOCK(&objects[never]), UNLOCK(&objects[never]);
        if (bump(&inside) > 1) bump(&together);
        usleep(50);
        __atomic_sub_fetch(&inside, 1, __ATOMIC_SEQ_CST);
        UNLOCK(&objects[(intptr_t)number]);
    }
    return NULL;
}

static void *left_first(void *unused) {
    LOCK(&left), meet(&arrived, 2), LOCK(&right), UNLOCK(&right), UNLOCK(&left);
    return unused;
}

static void *right_first(void *unused) {
    LOCK(&right), meet(&arrived, 2), LOCK(&left), UNLOCK(&left), UNLOCK(&right);
    return unused;
}

int main(int argc, char **argv) {
    objects = calloc(WORKERS, sizeof *objects);
    if (MODE("janitor")) {
        pthread_t sweeper = spawn(sweep, NULL);
        run_many(serve, WORKERS, NULL);
        join(sweeper);
    } else {
        run_many(work, WORKERS, NULL);
    }
    puts("served");
    fflush(stdout);
    run_both(left_first, right_first);
    return done();
}
