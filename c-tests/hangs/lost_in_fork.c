/* The child needs a mutex that another thread held during the fork. Exits with the child's status. */
#include "common.h"
#include <sys/prctl.h>

MUTEX(logger);
static int logging;

static void *write_log(void *unused) {
    LOCK(&logger);
    bump(&logging);
    sleep_ms(300);
    UNLOCK(&logger);
    return unused;
}

int main(void) {
    pthread_t thread = spawn(write_log, NULL);
    await(&logging, 1);
    pid_t child = fork();
    if (child == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        LOCK(&logger);
        _exit(0);
    }
    join(thread);
    int status = status_of(child);
    return status ? status : done();
}
