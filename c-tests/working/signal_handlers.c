/* Signal handlers lock, and block, at every point of a hook. One jumps out of a blocked call. */
#include "common.h"
#include <setjmp.h>

static MUTEX(outer);
static MUTEX(in_handler);
static int handled, finished, count;
static sigjmp_buf escape;

static void on_signal(int signal) {
    LOCK(&in_handler);
    if (bump(&handled) % 1000 == 0) sleep_ms(25);
    UNLOCK(&in_handler);
}

static void *work(void *unused) {
    MUTEX(inner);
    while (peek(&handled) < 4000) LOCK(&outer), LOCK(&inner), count++, UNLOCK(&outer), UNLOCK(&inner);
    bump(&finished);
    return unused;
}

static void jump(int signal) { siglongjmp(escape, 1); }

static void *abandon_a_wait(void *unused) {
    if (!sigsetjmp(escape, 1)) bump(&finished), LOCK(&outer);
    /* If that wait were still published, this would close a cycle with main. */
    LOCK(&in_handler);
    bump(&finished);
    sleep_ms(150);
    UNLOCK(&in_handler);
    return unused;
}

int main(void) {
    signal(SIGUSR1, on_signal);
    signal(SIGUSR2, jump);
    pthread_t threads[] = {spawn(work, NULL), spawn(work, NULL), spawn(work, NULL)};
    for (int i = 0; peek(&finished) < 3; i++) pthread_kill(threads[i % 3], SIGUSR1), usleep(20);
    for (int i = 0; i < 3; i++) join(threads[i]);

    #ifndef __GLIBC__
    return done(); /* Only glibc tells the library of the jump. */
#endif
    LOCK(&outer);
    pthread_t jumper = spawn(abandon_a_wait, NULL);
    await(&finished, 4);
    sleep_ms(100);
    OK(pthread_kill(jumper, SIGUSR2));
    await(&finished, 5);
    LOCK(&in_handler);
    join(jumper);
    return done();
}
