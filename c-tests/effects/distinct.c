/* Nests locks of different kinds of objects, always in one order. */
#include "common.h"

struct log {
    pthread_mutex_t lock;
};

struct connection {
    pthread_mutex_t lock;
    struct log *log;
    pthread_rwlock_t routes;
};

MUTEX(outer);
MUTEX(inner);
static struct {
    pthread_mutex_t first, second;
} server;

#define NESTED(one, between) (LOCK(one), between, UNLOCK(one))
#define ALONE(mutex) NESTED(mutex, (void)0)
#define FUNCTION __attribute__((noipa)) static void

FUNCTION two_globals(void) { NESTED(&outer, ALONE(&inner)); }
FUNCTION two_members(void) { NESTED(&server.first, ALONE(&server.second)); }
FUNCTION under_global(struct connection *c) { NESTED(&outer, ALONE(&c->lock)); }
FUNCTION over_global(struct connection *c) { NESTED(&c->lock, ALONE(&inner)); }
FUNCTION write_log(struct log *log) { ALONE(&log->lock); }
FUNCTION send_line(struct connection *c) { NESTED(&c->lock, write_log(c->log)); }
FUNCTION route(struct connection *c) {
    NESTED(&c->lock, (OK(pthread_rwlock_rdlock(&c->routes)), OK(pthread_rwlock_unlock(&c->routes))));
}

/* Two kinds of object follow each other at one address, on opposite sides of a global. */
FUNCTION before_global(pthread_mutex_t *mutex) { NESTED(mutex, ALONE(&outer)); }
FUNCTION after_global(pthread_mutex_t *mutex) { NESTED(&inner, ALONE(mutex)); }

static struct connection *connection(void) {
    struct log *log = calloc(1, sizeof *log);
    struct connection *c = calloc(1, sizeof *c);
    c->log = log;
    return c;
}

int main(void) {
    struct connection *c = connection();
    two_globals(), two_members(), under_global(c), over_global(c), send_line(c), route(c);
    pthread_mutex_t *reused = calloc(1, sizeof *reused);
    before_global(reused);
    *reused = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    after_global(reused);
    return done();
}
