/* usage: late_owner_exit HOW [busy]. The owner exits while a thread already waits for its mutex. HOW says what main
 * does then. With "busy" there is a thread that could still unlock. */
#include "common.h"

MUTEX(state);
static MUTEX(idle);
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static int holding, tid;

static void *wait_for_it(void *unused) {
    await(&holding, 1);
    note_tid(&tid);
    LOCK(&state);
    return unused;
}

static void *leave(void *unused) {
    OK(pthread_setname_np(pthread_self(), "forgetful"));
    LOCK(&state);
    bump(&holding);
    await_sleep(&tid);
    sleep_ms(50);
    return unused;
}

static void *sleep_for_good(void *unused) {
    LOCK(&idle);
    for (;;) OK(pthread_cond_wait(&never, &idle));
    return unused;
}

int main(int argc, char **argv) {
    if (argc > 2) spawn(stay_busy, NULL);
    pthread_t owner = spawn(leave, NULL);
    if (MODE("waits")) wait_for_it(NULL);
    pthread_t waiter = spawn(wait_for_it, NULL);
    join(owner);
    if (MODE("joins")) join(waiter);
    if (MODE("joins-another")) join(spawn(sleep_for_good, NULL));
    sleep_for_good(NULL);
    return done();
}
