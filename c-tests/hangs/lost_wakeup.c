/* usage: lost_wakeup raced|early|late. The signal is sent without the mutex just before the wait, or long before a
 * wait that checks nothing. With `late` it comes after a while, and that wait must not end before. */
#include "common.h"

MUTEX(state);
pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int is_raced, checked, sent;

static void *worker(void *unused) {
    LOCK(&state);
    bump(&checked);
    if (is_raced) await(&sent, 2);
    OK(pthread_cond_wait(&changed, &state));
    CHECK(peek(&sent));
    UNLOCK(&state);
    return unused;
}

static void announce(void) {
    bump(&sent);
    OK(pthread_cond_signal(&changed));
    bump(&sent);
}

int main(int argc, char **argv) {
    is_raced = MODE("raced");
    if (MODE("early")) announce();
    pthread_t thread = spawn(worker, NULL);
    await(&checked, 1);
    if (MODE("late")) sleep_ms(1000), LOCK(&state), UNLOCK(&state);
    if (!MODE("early")) announce();
    join(thread);
    return done();
}
