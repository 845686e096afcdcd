/* The library starts no thread, installs no handler and leaves no descriptor open. */
#include "common.h"
#include <dirent.h>
#include <sys/single_threaded.h>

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
    CHECK(__libc_single_threaded && entries("/proc/self/task") == 1);
    FILE *status = fopen("/proc/self/status", "r");
    while (fgets(line, sizeof line, status)) {
        if (!strncmp(line, "SigBlk", 6) || !strncmp(line, "SigIgn", 6) || !strncmp(line, "SigCgt", 6)) fputs(line, stdout);
    }
    printf("%d descriptors\n", entries("/proc/self/fd"));
    return done();
}
