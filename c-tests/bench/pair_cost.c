/* usage: pair_cost KIND MILLIONS [THREADS]. Prints the ns per lock and unlock.
 * With THREADS they contend for one lock and wall time counts. Otherwise it is the best of five. */
#include "timing.h"

static pthread_mutex_t mutex;
static pthread_rwlock_t rwlock;
static pthread_spinlock_t spin;
static long rounds, counter;

NOINLINE void enter(pthread_mutex_t *m) { LOCK(m); }

#define PAIRS(name, lock, unlock)                                   \
    NOINLINE void *name(void *unused) {                             \
        for (long i = 0; i < rounds; i++) lock, counter++, unlock; \
        return unused;                                              \
    }

PAIRS(mutex_pairs, pthread_mutex_lock(&mutex), pthread_mutex_unlock(&mutex))
PAIRS(wrapped_pairs, enter(&mutex), pthread_mutex_unlock(&mutex))
PAIRS(read_pairs, pthread_rwlock_rdlock(&rwlock), pthread_rwlock_unlock(&rwlock))
PAIRS(write_pairs, pthread_rwlock_wrlock(&rwlock), pthread_rwlock_unlock(&rwlock))
PAIRS(spin_pairs, pthread_spin_lock(&spin), pthread_spin_unlock(&spin))

static void *best_of_five(void *pairs) {
    double best = 1e18;
    for (int repeat = 0; repeat < 5; repeat++) {
        double start = now_ns(CLOCK_THREAD_CPUTIME_ID);
        ((routine *)pairs)(NULL);
        double pair = (now_ns(CLOCK_THREAD_CPUTIME_ID) - start) / rounds;
        if (pair < best) best = pair;
    }
    printf("%.3f\n", best);
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc > 2);
    routine *pairs = MODE("read")      ? read_pairs
                     : MODE("write")   ? write_pairs
                     : MODE("spin")    ? spin_pairs
                     : MODE("wrapped") ? wrapped_pairs
                                       : mutex_pairs;
    rounds = atof(argv[2]) * 1e6;
    init_mutex(&mutex, MODE("recursive") ? PTHREAD_MUTEX_RECURSIVE : PTHREAD_MUTEX_NORMAL, 0, 0, 0);
    OK(pthread_spin_init(&spin, 0));
    if (argc == 3) return join(spawn(best_of_five, pairs)) != NULL;

    int threads = atoi(argv[3]);
    double start = now_ns(CLOCK_MONOTONIC);
    run_many(pairs, threads, NULL);
    CHECK(counter == rounds * threads);
    printf("%.3f\n", (now_ns(CLOCK_MONOTONIC) - start) / counter);
}
