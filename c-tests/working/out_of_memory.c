/* The program runs with no address space to spare, on stacks that it already has. */
#include "common.h"
#include <sys/resource.h>

enum { THREADS = 400, STACK = 32768 };
static char stacks[THREADS][STACK] __attribute__((aligned(4096)));
static MUTEX(door);
static int passed;

static void *queue_up(void *unused) {
    LOCK(&door);
    passed++;
    UNLOCK(&door);
    return unused;
}

int main(void) {
    static pthread_t threads[THREADS];
    struct rlimit none = {0, RLIM_INFINITY};
    pthread_attr_t attributes;
    /* Leaves malloc with enough for what pthread_create asks of it. */
    void *volatile spare[16];
    for (int i = 0; i < 16; i++) spare[i] = malloc(60000);
    for (int i = 0; i < 15; i++) free(spare[i]);
    OK(setvbuf(stdout, NULL, _IONBF, 0) || pthread_attr_init(&attributes) || setrlimit(RLIMIT_AS, &none));
    LOCK(&door);
    for (int i = 0; i < THREADS; i++) {
        OK(pthread_attr_setstack(&attributes, stacks[i], STACK) || pthread_create(&threads[i], &attributes, queue_up, NULL));
    }
    sleep_ms(100);
    UNLOCK(&door);
    for (int i = 0; i < THREADS; i++) join(threads[i]);
    CHECK(passed == THREADS);
    return done();
}
