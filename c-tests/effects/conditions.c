/* One function for each way in which a condition decides about a lock. It is only analyzed, as shapes.c is.
 * `after` is never taken while another lock is held, unless a comment expects it. */
#include "common.h"
#include <stdbool.h>

#define BRIEFLY(lock) (LOCK(lock), UNLOCK(lock))
MUTEX(a);
MUTEX(b);
MUTEX(c);
MUTEX(after);
volatile int coin;
int threaded, ready;
pthread_cond_t changed;

static pthread_mutex_t stripes[8];
static void *attempt(unsigned key) {
    pthread_mutex_t *stripe = &stripes[key % 8];
    return pthread_mutex_trylock(stripe) == 0 ? stripe : NULL;
}
static void release(void *stripe) { pthread_mutex_unlock(stripe); }
void lock_or_null(void) {
    LOCK(&a); /* expect lock_or_null: a -> {b} */
    void *victim;
    for (int i = 0; i < coin; i++) {
        if ((victim = attempt(i)) == NULL) continue;
        BRIEFLY(&b);
        release(victim);
    }
    UNLOCK(&a);
    BRIEFLY(&after);
}

static int status(pthread_mutex_t *m) { return pthread_mutex_trylock(m); }
static bool got(pthread_mutex_t *m) { return !status(m); }
static int both(void) {
    if (!got(&b)) return -1;
    if (got(&c)) return 0;
    UNLOCK(&b);
    return -2;
}
void through_levels(void) {
    LOCK(&a); /* expect through_levels: a -> {} */
    int result = both();
    if (result >= 0) UNLOCK(&c), UNLOCK(&b);
    UNLOCK(&a);
    BRIEFLY(&after);
}

void local_flag(void) {
    bool is_held = false;
    while (coin) {
        if (!is_held) LOCK(&a), is_held = true; /* expect local_flag: a -> {b} */
        BRIEFLY(&b);
        if (coin) UNLOCK(&a), is_held = false;
    }
    if (is_held) UNLOCK(&a);
    BRIEFLY(&after);
}

void parameter(int flags) {
    if (flags & 4) LOCK(&a); /* expect parameter: a -> {b} */
    BRIEFLY(&b);
    if (flags & 4) UNLOCK(&a);
    BRIEFLY(&after);
}

void global(void) {
    if (threaded) LOCK(&a); /* expect global: a -> {b} */
    if (threaded) puts("threaded");
    if (threaded) LOCK(&b);
    if (threaded) UNLOCK(&b);
    if (threaded) UNLOCK(&a);
    BRIEFLY(&after);
}

struct table { int is_shared; pthread_mutex_t *mutex; };
static void toggle(struct table *table) { table->is_shared = coin; }
void field(struct table *table) {
    if (table->is_shared) LOCK(&a); /* expect field: a -> {b} */
    BRIEFLY(&b);
    if (table->is_shared) UNLOCK(&a);
    toggle(table);
    BRIEFLY(&after);
}

void changed_field(struct table *table) {
    if (table->is_shared) LOCK(&a); /* expect changed_field: a -> {after} */
    toggle(table);
    if (table->is_shared) UNLOCK(&a);
    BRIEFLY(&after);
}

void changed_by_another_thread(void) {
    LOCK(&a); /* expect changed_by_another_thread: a -> {b} */
    ready = 0;
    while (!ready) pthread_cond_wait(&changed, &a);
    if (ready) LOCK(&b);
    if (ready) UNLOCK(&b);
    UNLOCK(&a);
}

static void enter(pthread_mutex_t *m) { if (m) pthread_mutex_lock(m); }
static void leave(pthread_mutex_t *m) { if (m) pthread_mutex_unlock(m); }
static struct table shared = {1, &c};
static void null_in_wrappers(struct table *table) {
    LOCK(&a); /* expect null_in_wrappers: a -> {c} */
    enter(table->mutex);
    leave(NULL);
    leave(table->mutex);
    enter(table->mutex);
    if (table->mutex) UNLOCK(table->mutex);
    UNLOCK(&a);
    BRIEFLY(&after);
}

struct node { struct node *peer; pthread_mutex_t lock; };
void behind_a_pointer(struct node *node) {
    LOCK(&node->lock); /* expect behind_a_pointer: node.lock -> {the node.lock at [held-8]+8} */
    struct node *peer = node->peer;
    LOCK(&peer->lock);
    node->peer = NULL;
    UNLOCK(&peer->lock);
    UNLOCK(&node->lock);
}

static void move_on(struct node *node) { node->peer = node->peer->peer; }
void behind_a_changed_pointer(struct node *node) {
    LOCK(&node->lock); /* expect behind_a_changed_pointer: node.lock -> {node.lock} */
    move_on(node);
    BRIEFLY(&node->peer->lock);
    UNLOCK(&node->lock);
}

void tried_and_kept(void) {
    LOCK(&a); /* expect tried_and_kept: a -> {} */
    void *victim = attempt(coin);
    UNLOCK(&a);
    if (victim) BRIEFLY(&b), release(victim);
}

struct options { unsigned is_locked : 1, is_verbose : 1; };
void parse(struct options *options);
void another_bit_changes(void) {
    struct options options;
    parse(&options);
    if (options.is_locked) LOCK(&a); /* expect another_bit_changes: a -> {b} */
    options.is_verbose = 0;
    BRIEFLY(&b);
    if (options.is_locked) UNLOCK(&a);
    BRIEFLY(&after);
}
void parse(struct options *options) { options->is_locked = coin; }

void the_same_bit_changes(struct options *options) {
    if (options->is_locked) LOCK(&a); /* expect the_same_bit_changes: a -> {after} */
    options->is_locked = 0;
    if (options->is_locked) UNLOCK(&a);
    BRIEFLY(&after);
}

void tested_in_between(struct table *table) {
    if (table->is_shared) LOCK(&a); /* expect tested_in_between: a -> {b} */
    if (table->is_shared) BRIEFLY(&b);
    else BRIEFLY(&c);
    if (table->is_shared) UNLOCK(&a);
    BRIEFLY(&after);
}

struct cursor { bool is_locked; int left; };
static bool advance(struct cursor *cursor) {
    if (cursor->is_locked) UNLOCK(&a);
    else LOCK(&a);
    return cursor->is_locked = !cursor->is_locked;
}
void noted_on_the_heap(void) {
    struct cursor *cursor = calloc(1, sizeof *cursor);
    if (!cursor) return;
    while (coin) advance(cursor) ? BRIEFLY(&b) : BRIEFLY(&c); /* expect noted_on_the_heap: a -> {b} */
    if (cursor->is_locked) UNLOCK(&a);
    free(cursor);
    BRIEFLY(&after);
}

void without_memory(void) {
    LOCK(&a); /* expect without_memory: a -> {b, c} */
    struct cursor *cursor = calloc(1, sizeof *cursor);
    if (!cursor) BRIEFLY(&b);
    else if (cursor->left = coin, cursor->left) BRIEFLY(&c);
    free(cursor);
    UNLOCK(&a);
}

struct cursor *published;
static void move_published(void) { published->left++; }
void shared_on_the_heap(void) {
    LOCK(&a); /* expect shared_on_the_heap: a -> {b} */
    struct cursor *cursor = calloc(1, sizeof *cursor);
    if (cursor && (published = cursor, move_published(), cursor->left)) BRIEFLY(&b);
    UNLOCK(&a);
}

MUTEX(fallback);
struct pair { pthread_mutex_t first, second; };
void chosen(struct pair *pair) {
    LOCK(&pair->first); /* expect chosen: pair.first -> {fallback, its neighbour pair.second at +40} */
    BRIEFLY(coin ? &fallback : &pair->second);
    UNLOCK(&pair->first);
    BRIEFLY(&after);
}

pthread_mutex_t *remembered;
void chosen_and_stored(struct pair *pair) {
    LOCK(&a); /* expect chosen_and_stored: a -> {pair.second} */
    LOCK(remembered = coin ? &fallback : &pair->second);
    UNLOCK(remembered);
    UNLOCK(&a);
    BRIEFLY(&after);
}

/* These two are too large to follow from their callers. Only the second has one that releases its lock. */
#define FOUR(step) step, step, step, step
#define MUCH FOUR(FOUR(BRIEFLY(&b)))
static int leaking(void) {
    LOCK(&a); /* expect leaking: a -> {b} */
    MUCH;
    if (coin) return -1;
    UNLOCK(&a);
    return 0;
}
static void keeping(void) {
    if (coin) return;
    LOCK(&a); /* expect keeping: a -> {b, c} */
    MUCH;
}
void after_a_leak(void) { leaking(), BRIEFLY(&after); }
void after_keeping(void) { keeping(), BRIEFLY(&c), UNLOCK(&a); }

int main(void) { null_in_wrappers(&shared); }
