/* usage: two_lock_helpers HELPER WRAPPER. Two functions take two locks through one helper, in opposite orders.
 * A third has used that helper before them, with locks of its own. */
#include "common.h"

#define NO_TAIL_CALL __asm__ volatile("")

static pthread_mutex_t locks[4];
static int arrived;
static char helper, wrapper;

NOINLINE static void plain(pthread_mutex_t *m) { LOCK(m); }
NOINLINE static void try_first(pthread_mutex_t *m) { if (pthread_mutex_trylock(m)) LOCK(m); }

static inline __attribute__((always_inline)) void enter(pthread_mutex_t *m) {
    if (wrapper == 'n') LOCK(m);
    else if (wrapper == 't') try_first(m);
    else plain(m);
    if (m < &locks[2]) meet(&arrived, 2);
}

NOINLINE static void in_sequence(pthread_mutex_t **pair) { enter(pair[0]), enter(pair[1]); }

NOINLINE static void in_a_loop(pthread_mutex_t **list) {
    for (pthread_mutex_t **volatile next = list; *next; next++) enter(*next);
}

NOINLINE static void by_recursion(pthread_mutex_t **list) {
    enter(*list);
    if (list[1]) by_recursion(list + 1);
    NO_TAIL_CALL;
}

static void go_on(pthread_mutex_t **list);
static void (*volatile callback)(pthread_mutex_t **) = go_on;

NOINLINE static void with_lock(pthread_mutex_t **list) {
    enter(*list);
    callback(list + 1);
    UNLOCK(*list);
}

static void go_on(pthread_mutex_t **list) {
    if (*list) with_lock(list);
    NO_TAIL_CALL;
}

#define USER(name, first, second)                                       \
    NOINLINE static void *name(void *unused) {                          \
        pthread_mutex_t *list[] = {&locks[first], &locks[second], NULL}; \
        if (helper == 'c') return with_lock(list), unused;              \
        (helper == 's' ? in_sequence : helper == 'l' ? in_a_loop : by_recursion)(list); \
        UNLOCK(list[1]);                                                \
        UNLOCK(list[0]);                                                \
        return unused;                                                  \
    }

USER(forward, 0, 1)
USER(backward, 1, 0)
USER(bystander, 2, 3)

int main(int argc, char **argv) {
    helper = argv[1][0], wrapper = argv[2][0];
    join(spawn(bystander, NULL));
    run_both(forward, backward);
    return done();
}
