/* Threads on minimum-size stacks use most of them, and then lock, wait and join. */
#include "common.h"
#include <alloca.h>
#include <limits.h>

enum { SPARE = 3072 };
static MUTEX(mutex);

NOINLINE static void wait_in_turn(void) {
    LOCK(&mutex);
    sleep_ms(50);
    UNLOCK(&mutex);
}

static void *nearly_full(void *unused) {
    pthread_attr_t attributes;
    void *bottom;
    size_t size;
    OK(pthread_getattr_np(pthread_self(), &attributes) || pthread_attr_getstack(&attributes, &bottom, &size));
    #ifdef __ANDROID__
    bottom = (char *)bottom + 4096; /* Bionic counts the guard page. */
#endif
    volatile char *filler = alloca((char *)&size - (char *)bottom - SPARE);
    filler[0] = 1;
    wait_in_turn();
    return filler[0] ? NULL : unused;
}

int main(void) {
    pthread_attr_t small;
    OK(pthread_attr_init(&small) || pthread_attr_setstacksize(&small, PTHREAD_STACK_MIN < 2 * SPARE ? 2 * SPARE : PTHREAD_STACK_MIN));
    run_many(nearly_full, 4, &small);
    return done();
}
