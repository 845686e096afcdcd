/* usage: rwlock_cycle XY. One thread holds an rwlock in way X (r or w) and wants a mutex. The other holds
 * the mutex and wants the rwlock in way Y. A third reader is there by chance. */
#include "common.h"

pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
MUTEX(cursor);
static const char *ways;
static int arrived;

#define TAKE(way) OK((way) == 'r' ? pthread_rwlock_rdlock(&table) : pthread_rwlock_wrlock(&table))

static void *scan(void *unused) {
    TAKE(ways[0]);
    meet(&arrived, 2);
    LOCK(&cursor);
    UNLOCK(&cursor);
    OK(pthread_rwlock_unlock(&table));
    return unused;
}

static void *update(void *unused) {
    LOCK(&cursor);
    meet(&arrived, 2);
    TAKE(ways[1]);
    OK(pthread_rwlock_unlock(&table));
    UNLOCK(&cursor);
    return unused;
}

int main(int argc, char **argv) {
    ways = argv[1];
    if (ways[0] == 'r') TAKE('r');
    pthread_t one = spawn(scan, NULL), other = spawn(update, NULL);
    if (ways[0] == 'r') sleep_ms(100), OK(pthread_rwlock_unlock(&table));
    join(one);
    join(other);
    return done();
}
