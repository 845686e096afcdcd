/* A busy threaded program forks, vforks and execs. Its children lock and start threads. */
#include "common.h"
#include <spawn.h>

static MUTEX(busy);
static int stop, count;

static void before_fork(void) { LOCK(&busy); }
static void after_fork(void) { UNLOCK(&busy); }

static void *add(void *unused) {
    for (int i = 0; i < 200; i++) LOCK(&busy), count++, UNLOCK(&busy);
    return unused;
}

static void *keep_busy(void *unused) {
    MUTEX(own);
    while (!peek(&stop)) LOCK(&own), join(spawn(add, NULL)), UNLOCK(&own);
    return unused;
}

int main(int argc, char **argv) {
    char *again[] = {argv[0], "child", NULL};
    if (argc > 1) return run_many(add, 2, NULL), count != 400;
    OK(pthread_atfork(before_fork, after_fork, after_fork));
    pthread_t one = spawn(keep_busy, NULL), other = spawn(keep_busy, NULL);
    for (volatile int round = 0; round < 60; round++) {
        pid_t child;
        if (round % 3 == 0) {
            OK(posix_spawn(&child, argv[0], NULL, NULL, again, environ));
        } else if (round % 3 == 1) {
            if ((child = vfork()) == 0) execv(argv[0], again), _exit(1);
        } else if ((child = fork()) == 0) {
            count = 0;
            run_many(add, 3, NULL);
            if (round % 2) execv(argv[0], again);
            exit(count != 600);
        }
        CHECK(status_of(child) == 0);
    }
    bump(&stop);
    join(one);
    join(other);
    return done();
}
