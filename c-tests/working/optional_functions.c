/* Prints which recent functions there are, and uses one of them if it can. Both clocks must mean what they say. */
#include "common.h"
#include <dlfcn.h>

int main(void) {
    int (*clock_wait)(pthread_cond_t *, pthread_mutex_t *, clockid_t, const struct timespec *);
#ifndef __ANDROID__ /* Bionic has no symbol versions that could hide the library's own. */
    const char *names[] = {"pthread_mutex_clocklock", "pthread_rwlock_clockrdlock", "pthread_rwlock_clockwrlock",
                           "pthread_cond_clockwait", "pthread_clockjoin_np", "sem_clockwait"};
    for (int i = 0; i < 6; i++) printf("%s %d\n", names[i], dlsym(RTLD_DEFAULT, names[i]) != NULL);
#endif
    clock_wait = dlsym(RTLD_DEFAULT, "pthread_cond_clockwait");
    for (int clocks = 0; clocks < 4; clocks++) {
        clockid_t own = clocks % 2 ? CLOCK_MONOTONIC : CLOCK_REALTIME;
        clockid_t given = !clock_wait ? own : clocks / 2 ? CLOCK_MONOTONIC : CLOCK_REALTIME;
        MUTEX(mutex);
        pthread_cond_t never;
        pthread_condattr_t attributes;
        OK(pthread_condattr_init(&attributes) || pthread_condattr_setclock(&attributes, own));
        OK(pthread_cond_init(&never, &attributes));
        long start = now_ms();
        struct timespec due = in_ms(given, 50);
        LOCK(&mutex);
        CHECK((clock_wait ? clock_wait(&never, &mutex, given, &due) : pthread_cond_timedwait(&never, &mutex, &due)) == ETIMEDOUT);
        UNLOCK(&mutex);
        CHECK(now_ms() - start >= 49);
    }
    return done();
}
