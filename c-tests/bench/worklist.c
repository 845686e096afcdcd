/* A pool of threads runs Markov chains from a work list, as migrate-n does. usage: worklist THREADS STEPS
 * One heap lock guards the list and another the shared tallies, which are also read under the first.
 * Chains are seeded by their number and tallies are sums, so the output is the same under any schedule. */
#include "common.h"

enum { CHAINS = 64, STATES = 16, MOVES = 600, STEPS_PER_CHECK = 8 };

struct chain {
    struct chain *next;
    uint64_t random;
    long steps_left;
    int state;
};

struct pool {
    pthread_mutex_t *list_lock, *tally_lock;
    struct chain *first, *last;
    long visits[STATES], checks;
};

static pthread_mutex_t *new_lock(void) {
    pthread_mutex_t *lock = aligned_alloc(64, 64);
    CHECK(lock && pthread_mutex_init(lock, NULL) == 0);
    return lock;
}

/* Metropolis moves towards a distribution in which state n has weight n + 1. */
static void advance(struct chain *chain) {
    for (int move = 0; move < MOVES; move++) {
        chain->random = chain->random * 6364136223846793005u + 1442695040888963407u;
        int proposal = chain->random >> 60;
        if ((chain->random >> 32 & 0xffff) * (chain->state + 1) < (uint64_t)(proposal + 1) << 16) chain->state = proposal;
    }
}

/* Puts a chain back unless it is finished, and takes the next. */
static struct chain *exchange(struct pool *pool, struct chain *chain) {
    LOCK(pool->list_lock);
    if (chain && chain->steps_left % STEPS_PER_CHECK == 0) {
        LOCK(pool->tally_lock);
        pool->checks++;
        UNLOCK(pool->tally_lock);
    }
    if (chain && chain->steps_left > 0) {
        chain->next = NULL;
        *(pool->first ? &pool->last->next : &pool->first) = chain;
        pool->last = chain;
    }
    if ((chain = pool->first)) pool->first = chain->next;
    UNLOCK(pool->list_lock);
    return chain;
}

static void *work(void *shared) {
    struct pool *pool = shared;
    for (struct chain *chain = NULL; (chain = exchange(pool, chain)); chain->steps_left--) {
        advance(chain);
        LOCK(pool->tally_lock);
        pool->visits[chain->state]++;
        UNLOCK(pool->tally_lock);
    }
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 3 && atoi(argv[1]) <= CHAINS);
    struct pool *pool = calloc(1, sizeof *pool);
    struct chain *chains = calloc(CHAINS, sizeof *chains);
    pthread_t threads[CHAINS];
    pool->list_lock = new_lock(), pool->tally_lock = new_lock();
    for (int i = 0; i < CHAINS; i++) chains[i] = (struct chain){i + 1 < CHAINS ? &chains[i + 1] : NULL, i, atol(argv[2])};
    pool->first = chains, pool->last = &chains[CHAINS - 1];
    for (int i = 0; i < atoi(argv[1]); i++) threads[i] = spawn(work, pool);
    for (int i = 0; i < atoi(argv[1]); i++) join(threads[i]);
    long total = 0;
    for (int state = 0; state < STATES; state++) total += pool->visits[state], printf("%ld ", pool->visits[state]);
    CHECK(total == CHAINS * atol(argv[2]) && pool->visits[STATES - 1] > pool->visits[0]);
    printf("%ld\n", pool->checks);
}
