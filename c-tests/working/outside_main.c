/* Locks before libc has started, in constructors, in every round of thread-exit destructors, and at exit. */
#include "common.h"

int use_early_library(void);
static MUTEX(mutex);
static pthread_key_t key;
static int count;

static void tick(void) { LOCK(&mutex), count++, UNLOCK(&mutex); }
__attribute__((used, section(".preinit_array"))) static void (*const earliest)(void) = tick;
__attribute__((constructor)) static void before_main(void) { tick(); }
__attribute__((destructor)) static void after_main(void) { tick(), printf("%d\n", count), done(); }

static void again_and_again(void *value) {
    tick();
    OK(pthread_setspecific(key, value));
}

static void *leave_a_value(void *unused) {
    OK(pthread_setspecific(key, &key));
    return NULL;
}

int main(void) {
    CHECK(use_early_library() == 3);
    OK(atexit(tick) || pthread_key_create(&key, again_and_again));
    run_many(leave_a_value, 50, NULL);
    pthread_exit(NULL);
}
