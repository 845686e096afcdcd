/* A child with one thread waits for locks that its parent holds, and inherited records say otherwise. */
#include "common.h"

struct shared {
    pthread_mutex_t mutex;
    pthread_rwlock_t rwlock;
    pthread_spinlock_t spin;
    long count;
};

int main(void) {
    struct shared *shared = shared_memory(sizeof *shared);
    pthread_rwlockattr_t attributes;
    init_mutex(&shared->mutex, PTHREAD_MUTEX_NORMAL, 0, 0, PTHREAD_PROCESS_SHARED);
    OK(pthread_rwlockattr_init(&attributes) || pthread_rwlockattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED));
    OK(pthread_rwlock_init(&shared->rwlock, &attributes) || pthread_spin_init(&shared->spin, PTHREAD_PROCESS_SHARED));

    OK(pthread_mutex_lock(&shared->mutex) || pthread_rwlock_rdlock(&shared->rwlock) || pthread_spin_lock(&shared->spin));
    pid_t child = fork();
    if (child == 0) {
        OK(pthread_mutex_lock(&shared->mutex) || pthread_mutex_unlock(&shared->mutex));
        OK(pthread_rwlock_wrlock(&shared->rwlock) || pthread_spin_lock(&shared->spin));
    } else {
        sleep_ms(200), UNLOCK(&shared->mutex);
        sleep_ms(200), OK(pthread_rwlock_unlock(&shared->rwlock));
        sleep_ms(200), OK(pthread_spin_unlock(&shared->spin));
    }
    for (int i = 0; i < 100000; i++) LOCK(&shared->mutex), shared->count++, UNLOCK(&shared->mutex);
    if (child == 0) _exit(0);
    CHECK(status_of(child) == 0 && shared->count == 200000);
    return done();
}
