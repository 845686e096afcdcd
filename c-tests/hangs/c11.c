/* usage: c11 cycle|condition|join. Three deadlocks with nothing but C11 threads. */
#include "common.h"
#include <threads.h>

static mtx_t x, y;
static cnd_t tick;
static int arrived, waits;

static int forward(void *unused) {
    struct timespec deadline = in_ms(CLOCK_REALTIME, 200);
    OK(mtx_lock(waits ? &y : &x));
    if (!waits) meet(&arrived, 2);
    OK(mtx_lock(waits ? &x : &y));
    if (waits) bump(&arrived), cnd_timedwait(&tick, &x, &deadline);
    OK(mtx_unlock(&y));
    OK(mtx_unlock(&x));
    return 0;
}

static int backward(void *unused) {
    if (waits) await(&arrived, 1);
    OK(mtx_lock(waits ? &x : &y));
    if (!waits) meet(&arrived, 2);
    OK(mtx_lock(waits ? &y : &x));
    OK(mtx_unlock(&x));
    OK(mtx_unlock(&y));
    return 0;
}

static int late(void *unused) {
    sleep_ms(200);
    return mtx_lock(&x) || mtx_unlock(&x);
}

int main(int argc, char **argv) {
    thrd_t one, other;
    waits = MODE("condition");
    OK(mtx_init(&x, mtx_plain) || mtx_init(&y, mtx_timed) || cnd_init(&tick));
    if (MODE("join")) {
        OK(thrd_create(&one, late, NULL));
        OK(mtx_lock(&x) || thrd_join(one, NULL));
    } else {
        OK(thrd_create(&one, forward, NULL) || thrd_create(&other, backward, NULL));
        OK(thrd_join(one, NULL) || thrd_join(other, NULL));
    }
    return done();
}
