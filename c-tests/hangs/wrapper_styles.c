/* usage: wrapper_styles STYLE [calm]. An inversion through one style of wrapper, unless calm. Then four
 * bystanders use the wrapper, and the program prints whether they were all inside at once. */
#include "common.h"

enum { BYSTANDERS = 4 };
static pthread_mutex_t locks[2];
static int arrived, gathered, together;
static char style;

NOINLINE static void plain(pthread_mutex_t *m) { LOCK(m); }
NOINLINE static void try_first(pthread_mutex_t *m) { if (pthread_mutex_trylock(m)) LOCK(m); }
NOINLINE static void leave(pthread_mutex_t *m) { UNLOCK(m); }

NOINLINE static void enter(pthread_mutex_t *m) {
    if (style == 't') try_first(m);
    else plain(m);
    __asm__ volatile("");
}

NOINLINE static void with_lock(pthread_mutex_t *m, void (*body)(void *), void *argument) {
    LOCK(m);
    body(argument);
    UNLOCK(m);
}

static void nothing(void *unused) {}

static void then_lock(void *other) {
    meet(&arrived, 2);
    with_lock(other, nothing, NULL);
    __asm__ volatile("");
}

static void *invert(void *number) {
    pthread_mutex_t *order[] = {&locks[number != NULL], &locks[number == NULL]};
    if (style == 'c') {
        with_lock(order[0], then_lock, order[1]);
        return NULL;
    }
    if (style == 'l') {
        for (volatile int i = 0; i < 2; i++) enter(order[i]), meet(&arrived, 2);
    } else {
        enter(order[0]);
        meet(&arrived, 2);
        enter(order[1]);
    }
    leave(order[1]);
    leave(order[0]);
    return NULL;
}

static void gather(void *round) {
    if (round && meet(&gathered, BYSTANDERS)) bump(&together);
}

static void *bystander(void *unused) {
    MUTEX(own);
    for (volatile intptr_t round = 0; round < 2; round++) {
        if (style == 'c') with_lock(&own, gather, (void *)round);
        else enter(&own), gather((void *)round), leave(&own);
    }
    return NULL;
}

int main(int argc, char **argv) {
    style = argv[1][0];
    if (argc < 3) run_many(invert, 2, NULL);
    run_many(bystander, BYSTANDERS, NULL);
    puts(together == BYSTANDERS ? "together" : "apart");
    return done();
}
