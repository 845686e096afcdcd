/* usage: relock HOW. A thread locks what it holds, and no other could release it. */
#include "common.h"
#include <sys/time.h>

MUTEX(state);
static MUTEX(idle);
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static int handled;

static void on_signal(int signal) {
    LOCK(&state);
    bump(&handled);
    UNLOCK(&state);
}

static void *twice(void *unused) {
    LOCK(&state);
    LOCK(&state);
    return unused;
}

static void *pool_worker(void *unused) {
    LOCK(&idle);
    for (;;) OK(pthread_cond_wait(&never, &idle));
    return unused;
}

NOINLINE static void interrupted(void) {
    LOCK(&state);
    raise(SIGALRM);
    UNLOCK(&state);
}

int main(int argc, char **argv) {
    pthread_spinlock_t spin;
    struct itimerval often = {{0, 200}, {0, 200}};
    signal(SIGALRM, on_signal);
    if (MODE("signal")) return interrupted(), CHECK(handled == 1), done();
    if (MODE("spin")) OK(pthread_spin_init(&spin, 0) || pthread_spin_lock(&spin) || pthread_spin_lock(&spin));
    if (MODE("idle-pool")) spawn(pool_worker, NULL), join(spawn(twice, NULL));
    if (MODE("timer")) {
        OK(setitimer(ITIMER_REAL, &often, NULL));
        while (peek(&handled) < 2000) LOCK(&state), UNLOCK(&state);
        return signal(SIGALRM, SIG_IGN), done();
    }
    twice(NULL);
    return done();
}
