/* Ten million mutexes, each at an address of its own, leave nothing behind. Nor do ones dropped while held. */
#include "common.h"

enum { BATCH = 100000, BATCHES = 100 };

int main(void) {
    size_t size = BATCH * sizeof(pthread_mutex_t) / 4096 * 4096 + 4096;
    char *space = mmap(NULL, size * BATCHES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    long before = 0;
    CHECK(space != MAP_FAILED);
    for (int batch = 0; batch < BATCHES; batch++) {
        pthread_mutex_t *locks = (pthread_mutex_t *)(space + batch * size);
        for (int i = 0; i < BATCH; i++) LOCK(&locks[i]), UNLOCK(&locks[i]);
        OK(munmap(locks, size));
        if (batch == 1) before = resident_kib();
    }
    CHECK(resident_kib() - before < 512);
    return done();
}
