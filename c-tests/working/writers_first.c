/* A writer that has waited for long still keeps new readers out, where the lock's kind says so. */
#include "common.h"

static pthread_rwlock_t table;
static int written;

static void *writer(void *unused) {
    OK(pthread_rwlock_wrlock(&table));
    written = 1;
    OK(pthread_rwlock_unlock(&table));
    return unused;
}

static void *late_reader(void *unused) {
    while (pthread_rwlock_tryrdlock(&table) == 0) OK(pthread_rwlock_unlock(&table)), sleep_ms(1);
    OK(pthread_rwlock_rdlock(&table));
    CHECK(written);
    OK(pthread_rwlock_unlock(&table));
    return unused;
}

int main(void) {
    prefer_writers(&table);
    OK(pthread_rwlock_rdlock(&table));
    pthread_t first = spawn(writer, NULL), second = spawn(late_reader, NULL);
    sleep_ms(500);
    OK(pthread_rwlock_unlock(&table));
    join(first);
    join(second);
    return done();
}
