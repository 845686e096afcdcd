/* A writer waits for longer than any interval of the library's, and no later reader gets in before it. */
#include "common.h"

static pthread_rwlock_t table;
static MUTEX(outer);
static int writer_tid, written;

static void *writer(void *unused) {
    LOCK(&outer);
    note_tid(&writer_tid);
    OK(pthread_rwlock_wrlock(&table));
    bump(&written);
    OK(pthread_rwlock_unlock(&table));
    UNLOCK(&outer);
    return unused;
}

static void *late_reader(void *unused) {
    OK(pthread_rwlock_rdlock(&table));
    CHECK(peek(&written));
    OK(pthread_rwlock_unlock(&table));
    return unused;
}

int main(void) {
    pthread_t threads[5];
    prefer_writers(&table);
    OK(pthread_rwlock_rdlock(&table));
    threads[0] = spawn(writer, NULL);
    await_sleep(&writer_tid);
    for (int i = 1; i < 5; i++) threads[i] = spawn(late_reader, NULL);
    sleep_ms(5500);
    OK(pthread_rwlock_unlock(&table));
    for (int i = 0; i < 5; i++) join(threads[i]);
    return done();
}
