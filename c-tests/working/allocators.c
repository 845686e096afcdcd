/* Threads allocate, free each other's blocks, fork and end, to exercise a preloaded allocator's locks. */
#include "common.h"

static MUTEX(mutex);
static void *blocks[256];

static void *churn(void *number) {
    unsigned seed = (intptr_t)number;
    for (int i = 0; i < 10000; i++) {
        void *block = malloc(1 + rand_r(&seed) % (i % 100 ? 2000 : 2000000));
        int slot = rand_r(&seed) % 256;
        CHECK(block);
        LOCK(&mutex);
        void *old = blocks[slot];
        blocks[slot] = block;
        UNLOCK(&mutex);
        free(old);
    }
    return NULL;
}

int main(void) {
    for (int round = 0; round < 3; round++) run_many(churn, 8, NULL);
    pid_t child = fork();
    if (child == 0) run_many(churn, 2, NULL), exit(0);
    CHECK(status_of(child) == 0);
    return done();
}
