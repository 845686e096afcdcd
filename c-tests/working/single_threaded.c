/* The library starts no thread, installs no handler and leaves no descriptor open. */
#include "common.h"
#include <dirent.h>
#if __GLIBC_MINOR__ >= 32
#include <sys/single_threaded.h>
#else
#define __libc_single_threaded 1
#endif

static int entries(const char *path) {
    int count = -2;
    DIR *directory = opendir(path);
    while (readdir(directory)) count++;
    closedir(directory);
    return count;
}

int main(void) {
    MUTEX(mutex);
    pthread_cond_t never = PTHREAD_COND_INITIALIZER;
    struct timespec soon = in_ms(CLOCK_REALTIME, 50);
    char line[256];
    LOCK(&mutex);
    CHECK(pthread_cond_timedwait(&never, &mutex, &soon) == ETIMEDOUT);
    UNLOCK(&mutex);
    CHECK(__libc_single_threaded);
    printf("%d threads\n", entries("/proc/self/task"));
    FILE *status = fopen("/proc/self/status", "r");
    while (fgets(line, sizeof line, status)) {
        if (!strncmp(line, "SigBlk", 6) || !strncmp(line, "SigIgn", 6) || !strncmp(line, "SigCgt", 6)) fputs(line, stdout);
    }
    printf("%d descriptors\n", entries("/proc/self/fd"));
    return done();
}
