/* Prints how many KiB are mapped. `mlockall` counts all of that against the limit on locked memory. */
#include "common.h"

int main(void) {
    MUTEX(mutex);
    long pages = 0;
    LOCK(&mutex);
    FILE *file = fopen("/proc/self/statm", "r");
    CHECK(file && fscanf(file, "%ld", &pages) == 1);
    return printf("%ld", pages * (sysconf(_SC_PAGESIZE) / 1024)) < 0;
}
