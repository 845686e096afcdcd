/* usage: spin_cycle [mixed]. An inversion of two spin locks, or of a spin lock and a mutex. */
#include "common.h"

static pthread_spinlock_t first, second;
static MUTEX(instead);
static int mixed, arrived;

static void *forward(void *unused) {
    OK(pthread_spin_lock(&first));
    meet(&arrived, 2);
    OK(mixed ? pthread_mutex_lock(&instead) : pthread_spin_lock(&second));
    OK(mixed ? pthread_mutex_unlock(&instead) : pthread_spin_unlock(&second));
    OK(pthread_spin_unlock(&first));
    return unused;
}

static void *backward(void *unused) {
    OK(mixed ? pthread_mutex_lock(&instead) : pthread_spin_lock(&second));
    meet(&arrived, 2);
    OK(pthread_spin_lock(&first));
    OK(pthread_spin_unlock(&first));
    OK(mixed ? pthread_mutex_unlock(&instead) : pthread_spin_unlock(&second));
    return unused;
}

int main(int argc, char **argv) {
    mixed = argc > 1;
    OK(pthread_spin_init(&first, 0) || pthread_spin_init(&second, 0));
    run_both(forward, backward);
    return done();
}
