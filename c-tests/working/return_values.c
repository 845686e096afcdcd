/* Results, errno and timeouts of every lock call are libc's. Prints them, to be compared with a native run. */
#include "common.h"
#include <threads.h>

#define SHOW(call) (errno = 4242, result = (call), printf("%s = %d, errno %d\n", #call, result, errno))
static __thread int result;
static pthread_mutex_t mutex;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_spinlock_t spin;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static const struct timespec past = {1, 0}, invalid = {0, -1};
static int waiting;

#if !defined __GLIBC__ || __GLIBC_MINOR__ < 30
/* musl and earlier glibcs have no calls with a clock. */
#undef CLOCK_MONOTONIC
#define CLOCK_MONOTONIC CLOCK_REALTIME
#define pthread_mutex_clocklock(lock, clock, time) pthread_mutex_timedlock(lock, time)
#define pthread_rwlock_clockrdlock(lock, clock, time) pthread_rwlock_timedrdlock(lock, time)
#define pthread_rwlock_clockwrlock(lock, clock, time) pthread_rwlock_timedwrlock(lock, time)
#define pthread_cond_clockwait(condition, lock, clock, time) pthread_cond_timedwait(condition, lock, time)
#endif

#ifndef __GLIBC__
/* musl waits for ever where glibc notices a thread waiting for itself. */
#define IF_GLIBC(call)
#else
#define IF_GLIBC(call) SHOW(call)
#endif

static int has_passed(clockid_t clock, struct timespec deadline) {
    struct timespec now = in_ms(clock, 0);
    return now.tv_sec != deadline.tv_sec ? now.tv_sec > deadline.tv_sec : now.tv_nsec >= deadline.tv_nsec;
}

static void *while_held(void *unused) {
    struct timespec soon = in_ms(CLOCK_MONOTONIC, 30);
    SHOW(pthread_mutex_clocklock(&mutex, CLOCK_MONOTONIC, &soon));
    /* Before 2.35, glibc refuses this clock for a mutex that inherits priority. */
    CHECK(result == EINVAL || has_passed(CLOCK_MONOTONIC, soon));
    SHOW(pthread_mutex_trylock(&mutex));
    SHOW(pthread_mutex_timedlock(&mutex, &past));
    IF_GLIBC(pthread_mutex_timedlock(&mutex, &invalid)); /* musl spins on this where priority is inherited. */
    SHOW(pthread_mutex_clocklock(&mutex, CLOCK_THREAD_CPUTIME_ID, &past));
    SHOW(pthread_rwlock_tryrdlock(&rwlock));
    SHOW(pthread_rwlock_trywrlock(&rwlock));
    SHOW(pthread_rwlock_timedrdlock(&rwlock, &past));
    SHOW(pthread_rwlock_timedwrlock(&rwlock, &invalid));
    SHOW(pthread_rwlock_clockrdlock(&rwlock, CLOCK_MONOTONIC, &past));
    SHOW(pthread_rwlock_clockwrlock(&rwlock, CLOCK_MONOTONIC, &past));
    SHOW(pthread_spin_trylock(&spin));
    bump(&waiting);
    SHOW(pthread_mutex_lock(&mutex));
    SHOW(pthread_mutex_unlock(&mutex));
    return unused;
}

static int minus_seven(void *unused) { return sleep_ms(50), -7; }

static void c11(void) {
    mtx_t lock;
    cnd_t signal;
    thrd_t thread;
    int value = 0;
    OK(mtx_init(&lock, mtx_timed) || cnd_init(&signal));
    SHOW(mtx_lock(&lock));
    SHOW(mtx_trylock(&lock));
    SHOW(mtx_timedlock(&lock, &past));
    SHOW(mtx_timedlock(&lock, &invalid));
    SHOW(cnd_timedwait(&signal, &lock, &past));
    SHOW(mtx_unlock(&lock));
    SHOW(thrd_create(&thread, minus_seven, NULL));
    SHOW(thrd_join(thread, &value));
    SHOW(value);
    IF_GLIBC(thrd_join(thrd_current(), NULL));
}

int main(void) {
    int types[] = {PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_ADAPTIVE_NP};
    CHECK(errno == 0);
    OK(pthread_spin_init(&spin, 0));
    for (int i = 0; i < 8; i++) {
        int type = types[i % 4];
        init_mutex(&mutex, type, 0, i / 4 ? PTHREAD_PRIO_INHERIT : PTHREAD_PRIO_NONE, 0);
        SHOW(pthread_mutex_timedlock(&mutex, &invalid));
        SHOW(pthread_mutex_destroy(&mutex));
        SHOW(pthread_cond_timedwait(&condition, &mutex, &past));
        SHOW(pthread_cond_timedwait(&condition, &mutex, &invalid));
        SHOW(pthread_cond_clockwait(&condition, &mutex, CLOCK_MONOTONIC, &past));
        SHOW(pthread_rwlock_wrlock(&rwlock));
        IF_GLIBC(pthread_rwlock_wrlock(&rwlock));
        IF_GLIBC(pthread_rwlock_rdlock(&rwlock));
        SHOW(pthread_spin_lock(&spin));
        pthread_t thread = spawn(while_held, NULL);
        await(&waiting, i + 1);
        sleep_ms(70);
        OK(pthread_spin_unlock(&spin) || pthread_rwlock_unlock(&rwlock) || pthread_mutex_unlock(&mutex));
        join(thread);
        if (type == PTHREAD_MUTEX_RECURSIVE || type == PTHREAD_MUTEX_ERRORCHECK) {
            SHOW(pthread_cond_wait(&condition, &mutex));
            SHOW(pthread_mutex_lock(&mutex));
            SHOW(pthread_mutex_lock(&mutex));
            SHOW(pthread_mutex_trylock(&mutex));
            for (int unlock = 0; unlock < 4; unlock++) SHOW(pthread_mutex_unlock(&mutex));
        }
        SHOW(pthread_mutex_destroy(&mutex));
        IF_GLIBC(pthread_mutex_lock(&mutex));
    }
    IF_GLIBC(pthread_join(pthread_self(), NULL));
    c11();
    return done();
}
