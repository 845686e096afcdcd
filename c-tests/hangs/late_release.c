/* usage: late_release relock|exited|process. What looks like a hang ends when another thread or process
 * unlocks, which it does once standard input is closed. */
#include "common.h"

static pthread_mutex_t *semaphore;

static void *release(void *unused) {
    while (getchar() != EOF) {}
    UNLOCK(semaphore);
    return unused;
}

static void *take(void *unused) {
    LOCK(semaphore);
    return unused;
}

int main(int argc, char **argv) {
    semaphore = shared_memory(sizeof *semaphore);
    init_mutex(semaphore, PTHREAD_MUTEX_NORMAL, 0, 0, MODE("process"));
    if (MODE("exited")) join(spawn(take, NULL));
    else take(NULL);
    if (!MODE("process")) spawn(release, NULL);
    else if (fork() == 0) release(NULL), _exit(0);
    LOCK(semaphore);
    return done();
}
