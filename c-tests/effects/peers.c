/* usage: peers unrelated|opposite|moved. Each thread locks a node and then its peer.
 * "unrelated" fails unless threads on different pairs are inside together. "opposite" deadlocks on one pair.
 * "moved" deadlocks on a pair that the pointers do not show yet when the first locks are taken. */
#include "common.h"

enum { PAIRS = 4 };
struct node { struct node *peer; pthread_mutex_t lock; };
static struct node *nodes;
static int inside, wanted, is_moved;

NOINLINE void notify(struct node *node, struct node *later) {
    LOCK(&node->lock);
    if (wanted == PAIRS) {
        bump(&inside);
        for (int waited = 0; peek(&inside) < PAIRS; waited++) CHECK(waited < 800), sleep_ms(1);
    } else if (wanted) {
        meet(&inside, 2);
    }
    struct node *peer = later ? later : node->peer;
    LOCK(&peer->lock);
    UNLOCK(&peer->lock);
    UNLOCK(&node->lock);
}

static void *own_pair(void *number) { return notify(&nodes[2 * (intptr_t)number], NULL), NULL; }

static void *same_pair(void *number) {
    intptr_t own = (intptr_t)number;
    return notify(&nodes[2 * own * is_moved + own * !is_moved], is_moved ? &nodes[2 - 2 * own] : NULL), NULL;
}

int main(int argc, char **argv) {
    nodes = calloc(2 * PAIRS, sizeof *nodes);
    for (int i = 0; i < 2 * PAIRS; i++) nodes[i].peer = &nodes[i ^ 1];
    is_moved = MODE("moved");
    /* One acquisition shows that the pointer can mislead. */
    if (is_moved) run_many(same_pair, 1, NULL);
    wanted = MODE("unrelated") ? PAIRS : 2;
    run_many(wanted == PAIRS ? own_pair : same_pair, wanted, NULL);
    return done();
}
