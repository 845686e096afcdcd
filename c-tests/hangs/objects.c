/* usage: objects SHAPE bug|work|crawl|meet|detour [FIRST]. Two locks are taken at the same sites on many objects. SHAPE says
 * how the second follows from the first.
 *   bug     two threads collide on the object FIRST and its partner
 *   work    four threads work on objects of their own, in both directions
 *   crawl   the same, slowly
 *   meet    they take one step, and it prints whether they were all between their locks at once
 *   detour  one thread takes another second lock than ever before */
#include "common.h"

enum { THREADS = 4, NODES = 64 };

struct node {
    long padding[3];
    pthread_mutex_t lock, side;
    struct node *peer;
    struct link {
        struct node *to;
    } *link;
};

static struct node *nodes[NODES], table[NODES];
MUTEX(registry);
static const char *shape;
static int first, rounds = 1, meeting, arrived, together, detours, pause_ms;

#ifdef WRAPPED
NOINLINE static void take(pthread_mutex_t *mutex) { LOCK(mutex); }
#else
#define take LOCK
#endif

NOINLINE static void pause_inside(void) {
    if (meeting && meet(&arrived, meeting)) bump(&together);
    if (pause_ms) sleep_ms(pause_ms);
}

#define NESTED(one, other) (take(one), pause_inside(), take(other), UNLOCK(other), UNLOCK(one))
#define FUNCTION __attribute__((noipa)) static void

FUNCTION read_out(struct node *n) { NESTED(&n->lock, detours ? &registry : &n->side); }
FUNCTION write_in(struct node *n) { NESTED(&n->side, &n->lock); }
FUNCTION notify(struct node *n) { NESTED(&n->lock, &n->peer->lock); }
FUNCTION forward(struct node *n) { NESTED(&n->lock, &n->link->to->lock); }
FUNCTION move(struct node *from, struct node *to) { NESTED(&from->lock, &to->lock); }
FUNCTION pay(int from, int to) { NESTED(&table[from].lock, &table[to].lock); }
FUNCTION enlist(struct node *n) { NESTED(&n->lock, &registry); }
FUNCTION visit(struct node *n) { NESTED(&registry, &n->lock); }

static int partner(int index) { return NODES - 1 - index; }
__attribute__((noipa)) static struct node *look_up(int key) { return nodes[key / 7919]; }
FUNCTION by_key(int from, int key) { NESTED(&nodes[from]->side, &look_up(key)->side); }

static void step(int index, int is_reversed) {
    int from = is_reversed ? partner(index) : index, to = partner(from);
    if (!strcmp(shape, "member")) (is_reversed ? write_in : read_out)(nodes[index]);
    if (!strcmp(shape, "global")) (is_reversed ? visit : enlist)(nodes[index]);
    if (!strcmp(shape, "pointer")) notify(nodes[from]);
    if (!strcmp(shape, "two-pointers")) forward(nodes[from]);
    if (!strcmp(shape, "argument")) move(nodes[from], nodes[to]);
    if (!strcmp(shape, "index")) pay(from, to);
    if (!strcmp(shape, "looked-up")) by_key(from, to * 7919);
}

static void *collides(void *is_reversed) { return step(first, !!is_reversed), NULL; }

static void *both_ways(void *unused) { return step(0, 0), step(0, 1), unused; }

static void *works(void *number) {
    int index = first + (intptr_t)number;
    for (int round = 0; round < rounds; round++) step(index, (round + index) % 2);
    return NULL;
}

int main(int argc, char **argv) {
    shape = argv[1];
    first = argc > 3 ? atoi(argv[3]) : 0;
    for (int i = 0; i < NODES; i++) {
        /* Nothing but their pointers relates the objects. */
        nodes[i] = (struct node *)calloc(1, sizeof(struct node) + i * i * 16 % 1000);
        nodes[i]->link = (struct link *)calloc(1, sizeof(struct link) + i * 48 % 200);
    }
    for (int i = 0; i < NODES; i++) {
        if (!strcmp(shape, "two-pointers")) nodes[i]->link->to = nodes[partner(i)];
        if (!strcmp(shape, "pointer")) nodes[i]->peer = nodes[partner(i)];
    }
    if (!strcmp(argv[2], "bug")) meeting = 2, run_many(collides, 2, NULL);
    if (!strcmp(argv[2], "work")) rounds = 40, run_many(works, THREADS, NULL);
    if (!strcmp(argv[2], "crawl")) rounds = 150, pause_ms = 5, run_many(works, THREADS, NULL);
    if (!strcmp(argv[2], "detour")) detours = 1, step(first, 0);
    if (!strcmp(argv[2], "meet")) {
        /* A relation such as an index needs one acquisition in each process. */
        join(spawn(both_ways, NULL));
        /* Only one thread at a time can have the global. */
        meeting = strcmp(shape, "global") ? THREADS : 2;
        run_many(works, meeting, NULL);
        puts(together == meeting ? "together" : "apart");
    }
    return done();
}
