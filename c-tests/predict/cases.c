/* usage: cases CASE. Each takes locks in both orders, and never hangs: its threads take turns by a counter,
 * which no tool that watches locks can see. The table at the end says which could hang without that. */
#include "common.h"

static MUTEX(a);
static MUTEX(b);
static MUTEX(c);
static MUTEX(gate);
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER, list = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t tick = PTHREAD_COND_INITIALIZER;
static pthread_mutex_t ring[40], *heap;
static int turn;

#define BOTH(outer, inner) (LOCK(outer), LOCK(inner), UNLOCK(inner), UNLOCK(outer))
#define RW(verb, rwlock, body) (OK(pthread_rwlock_##verb##lock(rwlock)), body, OK(pthread_rwlock_unlock(rwlock)))
#define PART(name, ...) NOINLINE static void name(int n) { __VA_ARGS__; }
NOINLINE static void enter(pthread_mutex_t *mutex) { LOCK(mutex); }

PART(ab, BOTH(&a, &b))
PART(ba, BOTH(&b, &a))
PART(bc, BOTH(&b, &c))
PART(ca, BOTH(&c, &a))
PART(nothing, )
PART(ab_ba, ab(n), ba(n))
PART(ab_bc, ab(n), bc(n))
PART(gated_ab, LOCK(&gate), ab(n), UNLOCK(&gate))
PART(gated_ba, LOCK(&gate), ba(n), UNLOCK(&gate))
PART(read_gated_ab, RW(rd, &table, ab(n)))
PART(read_gated_ba, RW(rd, &table, ba(n)))
PART(write_gated_ba, RW(wr, &table, ba(n)))
PART(b_try_a, LOCK(&b), OK(pthread_mutex_trylock(&a)), UNLOCK(&a), UNLOCK(&b))
PART(try_b_a, OK(pthread_mutex_trylock(&b)), LOCK(&a), UNLOCK(&a), UNLOCK(&b))
PART(b_timed_a, struct timespec end = in_ms(CLOCK_REALTIME, 9000); LOCK(&b), OK(pthread_mutex_timedlock(&a, &end)), UNLOCK(&a), UNLOCK(&b))
PART(read_read, RW(rd, &table, RW(rd, &list, (void)n)))
PART(read_read_back, RW(rd, &list, RW(rd, &table, (void)n)))
PART(write_write_back, RW(wr, &list, RW(wr, &table, (void)n)))
PART(write_read_back, RW(wr, &list, RW(rd, &table, (void)n)))
PART(wait_inside, struct timespec end = {0}; LOCK(&a), LOCK(&b), pthread_cond_timedwait(&tick, &a, &end), UNLOCK(&b), UNLOCK(&a))
PART(neighbours, BOTH(&ring[n], &ring[(n + 1) % 40]))
PART(hand_over_hand, LOCK(&c), LOCK(&b), UNLOCK(&c), LOCK(&a), UNLOCK(&b), UNLOCK(&a))
PART(wrapped_ab, enter(&a), UNLOCK(&a), enter(&a), enter(&b), UNLOCK(&b), UNLOCK(&a))
PART(wrapped_ba, enter(&b), enter(&a), UNLOCK(&a), UNLOCK(&b))
PART(a_heap, BOTH(&a, heap))
PART(heap_a, BOTH(heap, &a))
PART(destroyed, OK(pthread_mutex_destroy(heap) || pthread_mutex_init(heap, NULL)), heap_a(n))
PART(overwritten, *heap = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER, heap_a(n))

static void (*parts[3])(int);

static void *play(void *number) {
    await(&turn, (intptr_t)number);
    parts[(intptr_t)number < 3 ? (intptr_t)number : 2]((intptr_t)number);
    bump(&turn);
    return NULL;
}

static void *parent(void *unused) { return join(spawn(play, NULL)), unused; }
PART(by_grandchild, join(spawn(parent, NULL)), join(spawn(play, (void *)1)))
PART(before_creation, join(spawn(play, (void *)0)), ab(n), turn = 1, join(spawn(play, (void *)1)), ab(n))
PART(after_creation, pthread_t other = spawn(play, (void *)1); ab(n), turn = 1, join(other))
PART(held_at_creation, LOCK(&a); pthread_t other = spawn(play, (void *)1); LOCK(&b), UNLOCK(&b), UNLOCK(&a), turn = 1, join(other))
PART(in_child, if (fork() == 0) run_many(play, 2, NULL), _exit(0); wait(NULL))

static const struct { const char *name; int bugs, threads; void (*parts[3])(int), (*main)(int); } cases[] = {
    {"inversion", 1, 2, {ab, ba}},
    {"repeated", 1, 9, {ab, ba, ba}},
    {"three", 1, 3, {ab, bc, ca}},
    {"forty", 1, 40, {neighbours, neighbours, neighbours}},
    {"two-bugs", 2, 3, {ab, ba, try_b_a}},
    {"shared-gate", 1, 2, {read_gated_ab, read_gated_ba}},
    {"writers", 1, 2, {read_read, write_write_back}},
    {"condition", 1, 2, {wait_inside, ab}},
    {"hand-over-hand", 1, 2, {ab, hand_over_hand}},
    {"wrapped", 1, 2, {wrapped_ab, wrapped_ba}},
    {"same-heap-lock", 1, 2, {a_heap, heap_a}},
    {"after-creation", 1, 0, {nothing, ba}, after_creation},
    {"held-at-creation", 1, 0, {nothing, ba}, held_at_creation},
    {"in-child", 1, 0, {ab, ba}, in_child},
    {"gate", 0, 2, {gated_ab, gated_ba}},
    {"rwlock-gate", 0, 2, {read_gated_ab, write_gated_ba}},
    {"one-thread", 0, 2, {ab_ba, nothing}},
    {"too-few-threads", 0, 2, {ab_bc, ca}},
    {"joined", 0, 0, {ab, ba}, by_grandchild},
    {"before-creation", 0, 0, {nothing, ba}, before_creation},
    {"trylock", 0, 2, {ab, b_try_a}},
    {"timed", 0, 2, {ab, b_timed_a}},
    {"readers", 0, 2, {read_read, read_read_back}},
    {"one-writer", 0, 2, {read_read, write_read_back}},
    {"destroyed", 0, 2, {a_heap, destroyed}},
    {"overwritten", 0, 2, {a_heap, overwritten}},
};

int main(int argc, char **argv) {
    heap = calloc(1, sizeof *heap);
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        if (argc == 1) printf("%s %d\n", cases[i].name, cases[i].bugs);
        if (!MODE(cases[i].name)) continue;
        memcpy(parts, cases[i].parts, sizeof parts);
        cases[i].main ? cases[i].main(0) : run_many(play, cases[i].threads, NULL);
        return done();
    }
}
