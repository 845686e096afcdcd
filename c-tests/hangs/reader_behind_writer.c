/* A second read lock waits behind a writer. With "prefer-readers" it does not, and the program works. */
#include "common.h"

pthread_rwlock_t plain = PTHREAD_RWLOCK_INITIALIZER, fair;
static pthread_rwlock_t *table;
static int reading;

static void *reader(void *unused) {
    OK(pthread_rwlock_rdlock(table));
    bump(&reading);
    sleep_ms(200);
    OK(pthread_rwlock_rdlock(table));
    OK(pthread_rwlock_unlock(table));
    OK(pthread_rwlock_unlock(table));
    return unused;
}

static void *writer(void *unused) {
    await(&reading, 1);
    OK(pthread_rwlock_wrlock(table));
    OK(pthread_rwlock_unlock(table));
    return unused;
}

int main(int argc, char **argv) {
    table = MODE("prefer-readers") ? &plain : &fair;
    prefer_writers(&fair);
    run_both(reader, writer);
    return done();
}
