/* The program's malloc takes a pthread mutex. With "bug", that mutex and the stdio lock are in a deadlock. */
#include "common.h"

MUTEX(heap);
MUTEX(pool);
static char memory[64 << 20] __attribute__((aligned(16)));
static size_t used;
static int arrived;
static __thread void (*under_heap_lock)(void);

NOINLINE void *malloc(size_t size) {
    LOCK(&heap);
    if (under_heap_lock) under_heap_lock();
    size_t *block = (size_t *)&memory[used];
    used += 16 + ((size + 15) & ~(size_t)15);
    CHECK(used <= sizeof memory);
    UNLOCK(&heap);
    block[0] = size;
    return block + 2;
}

void free(void *block) {
    LOCK(&heap);
    UNLOCK(&heap);
}

static void *(*volatile allocate)(size_t) = malloc;

void *calloc(size_t count, size_t size) { return allocate(count * size); }

void *realloc(void *old, size_t size) {
    size_t had = old ? ((size_t *)old)[-2] : 0;
    return had ? memcpy(allocate(size), old, had < size ? had : size) : allocate(size);
}

static void refill(void) {
    meet(&arrived, 2);
    LOCK(&pool);
    UNLOCK(&pool);
}

static void *grow(void *unused) {
    under_heap_lock = refill;
    allocate(1);
    under_heap_lock = NULL;
    return unused;
}

static void *drain(void *unused) {
    flockfile(stderr);
    LOCK(&pool);
    meet(&arrived, 2);
    allocate(1);
    UNLOCK(&pool);
    funlockfile(stderr);
    return unused;
}

static void *churn(void *unused) {
    for (int i = 0; i < 50000; i++) free(allocate(i % 100));
    return unused;
}

static pthread_barrier_t start;

static void *when_started(void *number) {
    pthread_barrier_wait(&start);
    return number ? grow(NULL) : drain(NULL);
}

int main(int argc, char **argv) {
    OK(pthread_barrier_init(&start, NULL, 2));
    if (MODE("bug")) run_many(when_started, 2, NULL);
    else run_many(churn, 4, NULL);
    return done();
}
