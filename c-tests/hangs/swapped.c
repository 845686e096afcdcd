/* usage: swapped [once]. Many functions lock two objects in the order of their arguments. With `once`, each is called
 * once, so that every object is seen on one side only. Otherwise each is also called the other way round, at the same
 * time. No two cases share a function or an object. */
#include "common.h"

struct account {
    long balance;
    pthread_mutex_t lock;
    struct account *peer;
};

struct pair {
    struct account *sides[2];
    void (*call)(struct pair *, int);
    int arrived;
};

static int is_once;

#define FUNCTION __attribute__((noipa)) static void
FUNCTION take(pthread_mutex_t *mutex) { LOCK(mutex); }
FUNCTION pause_inside(int *arrived) {
    if (!is_once) meet(arrived, 2);
}

#define NESTED(lock, one, other) (lock(one), pause_inside(arrived), lock(other), UNLOCK(other), UNLOCK(one))
#define UNDER(mutex, call) (LOCK(mutex), pause_inside(arrived), call, UNLOCK(mutex))
#define BY_POINTERS(name, body) \
    FUNCTION name##_pay(struct account *from, struct account *to, int *arrived) { body; } \
    FUNCTION name(struct pair *p, int side) { name##_pay(p->sides[side], p->sides[!side], &p->arrived); }
#define DIRECT(name) BY_POINTERS(name, NESTED(LOCK, &from->lock, &to->lock))
#define WRAPPED(name) BY_POINTERS(name, NESTED(take, &from->lock, &to->lock))
#define DEPOSIT(name) \
    FUNCTION name##_deposit(struct account *to) { LOCK(&to->lock), to->balance++, UNLOCK(&to->lock); }
#define CALLING(name, second) \
    DEPOSIT(name) BY_POINTERS(name, UNDER(&from->lock, name##_deposit(second)))
#define BY_INDEX(name, body) \
    FUNCTION name##_pay(int from, int to, int *arrived) { body; } \
    FUNCTION name(struct pair *p, int side) { name##_pay(side, !side, &p->arrived); }

static struct account one, other, lone, third, elements[3], neighbours[2], table[4], ledger[4], *on_heap;

DIRECT(heap)
DIRECT(globals)
DIRECT(heap_and_global)
DIRECT(element_and_heap)
DIRECT(two_elements)
DIRECT(stack)
WRAPPED(wrapped)
CALLING(callee, to)
CALLING(global_in_callee, to)
CALLING(peer_in_callee, ((void)to, from->peer))
BY_INDEX(by_index, NESTED(LOCK, &table[from].lock, &table[to].lock))
BY_INDEX(by_heap_index, NESTED(LOCK, &on_heap[from].lock, &on_heap[to].lock))
DEPOSIT(index_in_callee)
BY_INDEX(index_in_callee, UNDER(&ledger[from].lock, index_in_callee_deposit(&ledger[to])))

/* One call in a loop takes both. */
FUNCTION in_loop(struct pair *p, int side) {
    for (volatile int i = 0; i < 2; i++) take(&p->sides[side ^ i]->lock), pause_inside(&p->arrived);
    UNLOCK(&p->sides[0]->lock), UNLOCK(&p->sides[1]->lock);
}

static struct account *fresh(void) { return calloc(1, sizeof(struct account)); }
static void *forward(void *p) { return ((struct pair *)p)->call(p, 0), NULL; }
static void *backward(void *p) { return ((struct pair *)p)->call(p, 1), NULL; }

int main(int argc, char **argv) {
    struct account first = {0}, second = {0}, *peers[2] = {fresh(), fresh()};
    peers[0]->peer = peers[1], peers[1]->peer = peers[0];
    on_heap = calloc(2, sizeof *on_heap);
    struct pair pairs[] = {
        {{fresh(), fresh()}, heap},
        {{&one, &other}, globals},
        {{fresh(), &lone}, heap_and_global},
        {{&elements[1], fresh()}, element_and_heap},
        {{&neighbours[0], &neighbours[1]}, two_elements},
        {{&first, &second}, stack},
        {{fresh(), fresh()}, wrapped},
        {{fresh(), fresh()}, callee},
        {{fresh(), &third}, global_in_callee},
        {{peers[0], peers[1]}, peer_in_callee},
        {{0}, by_index},
        {{0}, by_heap_index},
        {{0}, index_in_callee},
        {{fresh(), fresh()}, in_loop},
    };
    enum { COUNT = sizeof pairs / sizeof *pairs };
    pthread_t threads[2 * COUNT];
    is_once = MODE("once");
    int count = is_once ? COUNT : 2 * COUNT;
    for (int i = 0; i < count; i++) threads[i] = spawn(i < COUNT ? forward : backward, &pairs[i % COUNT]);
    for (int i = 0; i < count; i++) join(threads[i]);
    return done();
}
