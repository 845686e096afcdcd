/* usage: objects member|pointer|argument|wrapped|index|chosen unrelated|opposite. Each thread nests two locks of its
 * objects. "unrelated" fails unless threads on different objects are inside together. "opposite" deadlocks. */
#include "common.h"

enum { PAIRS = 3 };
struct node { pthread_mutex_t lock, side; struct node *peer; };
static struct node *nodes, table[2 * PAIRS];
MUTEX(spare);
static const char *shape;
static int inside, is_unrelated, is_warm;
int uses_spare;

static void linger(void) {
    if (!is_warm) return;
    if (!is_unrelated) return (void)meet(&inside, 2);
    bump(&inside);
    for (int waited = 0; peek(&inside) < PAIRS; waited++) CHECK(waited < 800), sleep_ms(1);
}

#define NESTED(first, second) (LOCK(first), linger(), LOCK(second), UNLOCK(second), UNLOCK(first))
NOINLINE void forward(struct node *node) { NESTED(&node->lock, &node->side); }
NOINLINE void backward(struct node *node) { NESTED(&node->side, &node->lock); }
NOINLINE void notify(struct node *node) { NESTED(&node->lock, &node->peer->lock); }
static void transfer(struct node *from, struct node *to) { NESTED(&from->lock, &to->lock); }
NOINLINE void by_index(int from, int to) { NESTED(&table[from].lock, &table[to].lock); }
NOINLINE void chosen(struct node *node) { NESTED(&node->lock, uses_spare ? &spare : &node->side); }

NOINLINE void enter(struct node *node) { LOCK(&node->lock); }
NOINLINE void wrapped(struct node *from, struct node *to) {
    enter(from), linger(), enter(to);
    UNLOCK(&to->lock), UNLOCK(&from->lock);
}

static void *work(void *number) {
    intptr_t own = (intptr_t)number;
    struct node *node = &nodes[is_unrelated ? 2 * own : own];
    if (!strcmp(shape, "member")) own % 2 ? backward(is_unrelated ? node : nodes) : forward(node);
    else if (!strcmp(shape, "pointer")) notify(node);
    else if (!strcmp(shape, "argument")) transfer(node, node->peer);
    else if (!strcmp(shape, "index")) by_index(node - nodes, node->peer - nodes);
    else if (!strcmp(shape, "chosen")) own % 2 ? backward(is_unrelated ? node : nodes) : chosen(node);
    else wrapped(node, node->peer);
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    shape = argv[1], is_unrelated = !strcmp(argv[2], "unrelated");
    nodes = calloc(2 * PAIRS, sizeof *nodes);
    for (int i = 0; i < 2 * PAIRS; i++) nodes[i].peer = &nodes[i ^ 1];
    /* The first acquisition shows the library where the array lies. */
    if (is_unrelated) join(spawn(work, NULL));
    is_warm = 1;
    run_many(work, is_unrelated ? PAIRS : 2, NULL);
    return done();
}
