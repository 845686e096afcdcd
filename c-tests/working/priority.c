/* The kernel knows who waits for a priority-inheriting mutex, and who owns it. */
#include "common.h"

#define FUTEX_WAITERS 0x80000000
#define FUTEX_TID_MASK 0x3fffffff
#ifdef __GLIBC__
#define WORD ((int *)&mutex)
#else
#define WORD ((int *)&mutex + 1)
#endif

static pthread_mutex_t mutex;
static int started;

static void *contend(void *unused) {
    bump(&started);
    LOCK(&mutex);
    CHECK((peek(WORD) & FUTEX_TID_MASK) == gettid());
    UNLOCK(&mutex);
    return unused;
}

int main(void) {
    init_mutex(&mutex, PTHREAD_MUTEX_NORMAL, 0, PTHREAD_PRIO_INHERIT, 0);
    LOCK(&mutex);
    pthread_t thread = spawn(contend, NULL);
    while (!(peek(WORD) & FUTEX_WAITERS)) sleep_ms(1);
    sleep_ms(150);
    CHECK((peek(WORD) & FUTEX_TID_MASK) == gettid());
    UNLOCK(&mutex);
    join(thread);

    /* Whether a ceiling is allowed depends on the scheduler, but not on the library. */
#ifdef __GLIBC__
    init_mutex(&mutex, PTHREAD_MUTEX_NORMAL, 0, PTHREAD_PRIO_PROTECT, 0);
    printf("%d\n", pthread_mutex_lock(&mutex));
#endif
    return done();
}
