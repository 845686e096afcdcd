/* usage: far_apart [together|linger]. An inversion through a wrapper, whose second side runs long after the
 * first. With "together" both run at once, and it hangs. With "linger" it never ends. */
#include "common.h"

static MUTEX(orders);
static MUTEX(stock);
static int together;

NOINLINE static void enter(pthread_mutex_t *mutex) { LOCK(mutex); }

static void *sell(void *unused) {
    enter(&orders);
    sleep_ms(together * 30);
    enter(&stock);
    UNLOCK(&stock);
    UNLOCK(&orders);
    return unused;
}

static void *restock(void *unused) {
    sleep_ms(together ? 0 : 400);
    /* A thread that is held with its first lock must not keep this one from getting to its own. */
    if (!together) enter(&orders), UNLOCK(&orders);
    enter(&stock);
    sleep_ms(together * 30);
    enter(&orders);
    UNLOCK(&orders);
    UNLOCK(&stock);
    return unused;
}

int main(int argc, char **argv) {
    together = MODE("together");
    run_both(sell, restock);
    if (MODE("linger")) pause();
    return done();
}
