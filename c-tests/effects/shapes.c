/* One function for each shape of code. It is only analyzed. A comment that starts with "expect" is a line
 * of `dimmunix effects check`, with the function's name in place of the site. */
#include "common.h"
#include <threads.h>

#define BRIEFLY(lock) (LOCK(lock), UNLOCK(lock))
MUTEX(a);
MUTEX(b);
MUTEX(c);
MUTEX(after);
MUTEX(kernel);
volatile int condition;

/* Listing 1 of the paper: an early return, a callback, and a lock that other functions take and release. */
static void lock_kernel(void) { LOCK(&kernel); } /* expect lock_kernel: kernel -> {a, b} */
static void unlock_kernel(void) { UNLOCK(&kernel); }
static int fill(int position) { return BRIEFLY(&a), position; }
static int read_directory(int (*filler)(int)) {
    lock_kernel();
    if (condition) {
        if (filler(condition) < 0) {
            unlock_kernel();
            return 0;
        }
        condition++;
    }
    BRIEFLY(&b);
    unlock_kernel();
    return 1;
}

void conditional(void) {
    LOCK(&a); /* expect conditional: a -> {b, c} */
    if (condition) BRIEFLY(&b);
    else if (condition) BRIEFLY(&c);
    UNLOCK(&a);
    BRIEFLY(&after);
}

void across_iterations(void) {
    LOCK(&a); /* expect across_iterations: a -> {b} */
    while (condition) {
        BRIEFLY(&b);
        UNLOCK(&a);
        BRIEFLY(&after);
        LOCK(&a);
    }
    UNLOCK(&a);
}

static void odd(int n);
static void even(int n) { if (n) BRIEFLY(&b), odd(n - 1); }
static void odd(int n) { if (n) even(n - 1), BRIEFLY(&c); }
void recursion(void) {
    LOCK(&a); /* expect recursion: a -> {b, c} */
    even(condition);
    UNLOCK(&a);
    BRIEFLY(&after);
}

void reentrant(void) {
    LOCK(&a); /* expect reentrant: a -> {b} */
    BRIEFLY(&a);
    BRIEFLY(&b);
    UNLOCK(&a);
    BRIEFLY(&after);
}

void jumps(void) {
    LOCK(&a); /* expect jumps: a -> {b, c} */
    if (condition) goto second;
first:
    BRIEFLY(&b);
    switch (condition) {
    case 1: goto out;
    case 2: abort();
    }
second:
    BRIEFLY(&c);
    if (condition) goto first;
out:
    UNLOCK(&a);
    BRIEFLY(&after);
}

void tries(void) {
    if (pthread_mutex_trylock(&a) == 0) BRIEFLY(&b), UNLOCK(&a); /* expect tries: a -> {b} */
    BRIEFLY(&after);
}

void guarded(void) {
    if (condition) LOCK(&a); /* expect guarded: a -> {after, b} */
    BRIEFLY(&b);
    if (condition) UNLOCK(&a);
    BRIEFLY(&after);
}

static void take_b(void) { BRIEFLY(&b); }
static void take_c(void) { BRIEFLY(&c); }
static void take_after(void) { BRIEFLY(&after); }
struct handler { void (*run)(void), (*finish)(void); } handlers[] = {{take_b, take_after}, {take_c, NULL}};
void through_pointers(void) {
    LOCK(&a); /* expect through_pointers: a -> {b, c} */
    handlers[condition].run();
    UNLOCK(&a);
    handlers[condition].finish();
}

static int compare(const void *x, const void *y) { return take_c(), x < y; }
void called_back(void) {
    LOCK(&a); /* expect called_back: a -> {c} */
    qsort(handlers, 2, sizeof *handlers, compare);
    UNLOCK(&a);
}

struct { long total; pthread_mutex_t in, out[2]; pthread_rwlock_t rates; mtx_t modern; } bank;
void fields(void) {
    LOCK(&bank.in); /* expect fields: bank.in -> {bank.modern, bank.out.1, bank.rates (for reading)} */
    BRIEFLY(&bank.out[1]);
    pthread_rwlock_rdlock(&bank.rates), pthread_rwlock_unlock(&bank.rates);
    mtx_lock(&bank.modern), mtx_unlock(&bank.modern);
    UNLOCK(&bank.in);
}

pthread_mutex_t buckets[8];
void array(void) {
    LOCK(&a); /* expect array: a -> {buckets[*]} */
    BRIEFLY(&buckets[condition]);
    UNLOCK(&a);
}

struct node { struct node *next; pthread_mutex_t lock, second; } *list;
void neighbours(struct node *node) {
    LOCK(&node->lock); /* expect neighbours: node.lock -> {its neighbour node.second at +40} */
    BRIEFLY(&node->second);
    UNLOCK(&node->lock);
}

void hand_over_hand(void) {
    struct node *node = list;
    LOCK(&node->lock); /* expect hand_over_hand: node.lock -> {node.lock} */
    while (node->next) {
        struct node *next = node->next;
        LOCK(&next->lock);
        UNLOCK(&node->lock);
        node = next;
    }
    UNLOCK(&node->lock);
    BRIEFLY(&after);
}

static pthread_mutex_t *new_lock(void) {
    pthread_mutex_t *lock = malloc(sizeof *lock);
    pthread_mutex_init(lock, NULL);
    return lock;
}
void on_the_heap(void) {
    pthread_mutex_t *one = new_lock(), *many[4];
    for (int i = 0; i < 4; i++) many[i] = new_lock();
    LOCK(one); /* expect on_the_heap: on_the_heap.heap -> {on_the_heap.heap~2} */
    BRIEFLY(many[condition]);
    UNLOCK(one);
}

void from_outside(void) {
    LOCK(&a); /* expect from_outside: a -> {any lock} */
    pthread_mutex_t *foreign = pthread_getspecific(0);
    BRIEFLY(foreign);
    UNLOCK(&a);
}

int main(void) {
    read_directory(fill);
    BRIEFLY(&after);
}
