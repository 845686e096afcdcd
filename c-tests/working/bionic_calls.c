/* The calls that only Bionic has. Prints their results, to be compared with a native run. */
#include "common.h"
#include <dlfcn.h>

static MUTEX(mutex);
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;

/* Calls a function if this libc has it, and shows whether that took time. */
static void show(const char *name, void *first, void *second, void *third) {
    void *libc = dlopen("libc.so", RTLD_NOW), *everywhere = dlopen(NULL, RTLD_NOW);
    if (!libc || !dlsym(libc, name)) return;
    int (*call)(void *, void *, void *) = (int (*)(void *, void *, void *))dlsym(everywhere, name);
    struct timespec later = in_ms(CLOCK_MONOTONIC, 5);
    int result = call(first, second, third);
    struct timespec now = in_ms(CLOCK_MONOTONIC, 0);
    CHECK(now.tv_sec > later.tv_sec || now.tv_nsec > later.tv_nsec);
    printf("%s = %d\n", name, result);
}

#define SOON (soon = in_ms(CLOCK_MONOTONIC, 400), &soon)

static void *while_held(void *unused) {
    struct timespec soon;
    show("pthread_mutex_timedlock_monotonic_np", &mutex, SOON, NULL);
    show("pthread_mutex_lock_timeout_np", &mutex, (void *)30, NULL);
    show("pthread_rwlock_timedrdlock_monotonic_np", &rwlock, SOON, NULL);
    show("pthread_rwlock_timedwrlock_monotonic_np", &rwlock, SOON, NULL);
    return unused;
}

int main(void) {
    struct timespec soon, span = {0, 30000000};
    OK(pthread_mutex_lock(&mutex) || pthread_rwlock_wrlock(&rwlock));
    join(spawn(while_held, NULL));
    show("pthread_cond_timedwait_monotonic_np", &condition, &mutex, SOON);
    show("pthread_cond_timedwait_monotonic", &condition, &mutex, SOON);
    show("pthread_cond_timedwait_relative_np", &condition, &mutex, &span);
    show("pthread_cond_timeout_np", &condition, &mutex, (void *)30);
    CHECK(pthread_mutex_trylock(&mutex) == EBUSY);
    OK(pthread_mutex_unlock(&mutex) || pthread_rwlock_unlock(&rwlock));
#if defined __ANDROID__ && !defined __LP64__
    pthread_mutex_t *volatile null = NULL;
    for (int i = 0; i < 2; i++) CHECK(pthread_mutex_lock(null) == EINVAL && pthread_mutex_unlock(null) == EINVAL);
#endif
    return done();
}
