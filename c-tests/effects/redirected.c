/* usage: redirected COUNT [elsewhere|neighbour]. Locks each of COUNT objects, and then the one that it points to. With
 * a second argument no pointer leads to that lock: it is in the last object, or in the next one. */
#include "common.h"

enum { NODES = 64 };

static struct node {
    pthread_mutex_t lock;
    struct node *peer;
} *nodes;
static const char *mode;

__attribute__((noipa)) static struct node *second(struct node *n) {
    return !mode ? n->peer : !strcmp(mode, "neighbour") ? n + 1 : &nodes[NODES - 1];
}

__attribute__((noipa)) static void notify(struct node *n) {
    LOCK(&n->lock);
    struct node *other = second(n);
    LOCK(&other->lock);
    UNLOCK(&other->lock);
    UNLOCK(&n->lock);
}

int main(int argc, char **argv) {
    mode = argc > 2 ? argv[2] : NULL;
    nodes = calloc(NODES, sizeof *nodes);
    for (int i = 0; i < NODES / 2 && !mode; i++) nodes[i].peer = &nodes[NODES / 2 + i * i % 31];
    for (int i = 0; i < atoi(argv[1]); i++) notify(&nodes[i]);
    return done();
}
