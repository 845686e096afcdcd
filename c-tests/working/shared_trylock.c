/* Two processes with one thread each use tries on a mutex that is not marked as shared. A try never sleeps, and is
 * atomic even where a process has one thread. */
#include "common.h"

enum { TURNS = 2000000 };

int main(void) {
    struct {
        pthread_mutex_t mutex;
        volatile int count;
    } *shared = shared_memory(sizeof *shared);
    pid_t child = fork();
    for (int i = 0; i < TURNS; i++) {
        while (pthread_mutex_trylock(&shared->mutex)) {}
        shared->count++;
        UNLOCK(&shared->mutex);
    }
    if (child == 0) _exit(0);
    CHECK(status_of(child) == 0 && shared->count == 2 * TURNS);
    return done();
}
