/* The microbenchmark of Android Dimmunix: threads take random locks at random sites, and compute inside
 * and outside them. usage: many_sites THREADS SITES LOCKS_IN_ALL WORK. Prints the ns per lock.
 * WORK counts steps, not time, so that overhead cannot hide in it. */
#include "common.h"

enum { MUTEXES = 1 << 14 };
static struct { _Alignas(64) pthread_mutex_t mutex; long uses; } objects[MUTEXES];
static long remaining, work, batch, site_count;
static pthread_barrier_t start;

NOINLINE static uint64_t compute(uint64_t state, long steps) {
    while (steps--) state = (state ^ state >> 29) * 6364136223846793005u + 1;
    return state;
}

#define SITE(number)                                              \
    NOINLINE uint64_t site_##number(uint64_t state, int object) { \
        LOCK(&objects[object].mutex);                             \
        objects[object].uses++;                                   \
        state = compute(state + number, work / 2);                \
        UNLOCK(&objects[object].mutex);                           \
        return state;                                             \
    }
#define ENTRY(number) site_##number,
#define EIGHT(what, n) what(n##0) what(n##1) what(n##2) what(n##3) what(n##4) what(n##5) what(n##6) what(n##7)
#define SIXTY_FOUR(what, n)                                                          \
    EIGHT(what, n##0) EIGHT(what, n##1) EIGHT(what, n##2) EIGHT(what, n##3) EIGHT(what, n##4) \
    EIGHT(what, n##5) EIGHT(what, n##6) EIGHT(what, n##7)
#define ALL(what)                                                                       \
    SIXTY_FOUR(what, 00) SIXTY_FOUR(what, 01) SIXTY_FOUR(what, 02) SIXTY_FOUR(what, 03) \
    SIXTY_FOUR(what, 04) SIXTY_FOUR(what, 05) SIXTY_FOUR(what, 06) SIXTY_FOUR(what, 07)

ALL(SITE)
static uint64_t (*const sites[])(uint64_t, int) = {ALL(ENTRY)};

static void *run(void *number) {
    uint64_t state = (intptr_t)number * 1000003;
    pthread_barrier_wait(&start);
    while (__atomic_sub_fetch(&remaining, batch, __ATOMIC_RELAXED) >= 0) {
        for (int i = 0; i < batch; i++) {
            state = compute(state, work / 2 + 1);
            state = sites[(state >> 40) % site_count](state, (state >> 20) % MUTEXES);
        }
    }
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 5);
    int count = atoi(argv[1]);
    site_count = atol(argv[2]), work = atol(argv[4]), batch = work > 100000 ? 1 : 16;
    long total = remaining = atol(argv[3]) / batch * batch, uses = 0;
    pthread_t threads[512];
    CHECK(count <= 512 && site_count <= 512 && pthread_barrier_init(&start, NULL, count + 1) == 0);
    for (int i = 0; i < MUTEXES; i++) objects[i].uses = 0;
    for (intptr_t i = 0; i < count; i++) threads[i] = spawn(run, (void *)i);
    struct timespec begin = in_ms(CLOCK_MONOTONIC, 0);
    pthread_barrier_wait(&start);
    for (int i = 0; i < count; i++) join(threads[i]);
    struct timespec end = in_ms(CLOCK_MONOTONIC, 0);
    for (int i = 0; i < MUTEXES; i++) uses += objects[i].uses;
    CHECK(uses == total);
    printf("%.3f\n", ((end.tv_sec - begin.tv_sec) * 1e9 + end.tv_nsec - begin.tv_nsec) / total);
}
