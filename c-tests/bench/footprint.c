/* usage: footprint THREADS. Prints the resident KiB while that many threads are alive and have locked. */
#include "common.h"

static MUTEX(mutex);
static pthread_barrier_t all;

static void *live(void *unused) {
    LOCK(&mutex);
    UNLOCK(&mutex);
    pthread_barrier_wait(&all);
    pause();
    return unused;
}

int main(int argc, char **argv) {
    int threads = atoi(argv[1]);
    char line[256];
    OK(pthread_barrier_init(&all, NULL, threads + 1));
    for (int i = 0; i < threads; i++) spawn(live, NULL);
    pthread_barrier_wait(&all);
    FILE *summary = fopen("/proc/self/smaps_rollup", "r");
    while (fgets(line, sizeof line, summary)) {
        if (!strncmp(line, "Rss:", 4)) printf("%ld\n", atol(line + 4));
    }
}
