/* One thread takes the locks of a cycle by itself for a long time, and only then does another join in.

   With "holding" the second thread comes while the first has its outer lock, and with "waiting" while the first is in
   a condition wait for that lock. With "racing" it comes at any moment, again and again. */
#include "common.h"

#define ALONE 40000

static MUTEX(first);
static MUTEX(second);
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static int rounds, is_ready, arrived, is_over;

NOINLINE void enter(pthread_mutex_t *mutex) { LOCK(mutex); }

enum delay { NONE, HOLDING, WAITING };

NOINLINE void forward(enum delay delay) {
    enter(&first);
    if (delay) bump(&is_ready);
    if (delay == WAITING) {
        struct timespec end = in_ms(CLOCK_REALTIME, 100);
        pthread_cond_timedwait(&never, &first, &end);
    }
    if (delay) meet(&arrived, 2);
    bump(&rounds);
    enter(&second), UNLOCK(&second), UNLOCK(&first);
}

NOINLINE void backward(int is_slow) {
    enter(&second);
    if (is_slow) meet(&arrived, 2);
    for (volatile int i = 0; i < 200; i++) {}
    enter(&first), UNLOCK(&first), UNLOCK(&second);
}

static void *come_once(void *unused) {
    await(&is_ready, 1);
    backward(1);
    return unused;
}

static void *come_often(void *unused) {
    for (int i = 0; i < 100; i++) {
        await(&rounds, peek(&rounds) + ALONE);
        backward(0);
    }
    bump(&is_over);
    return unused;
}

int main(int argc, char **argv) {
    pthread_t other = spawn(MODE("racing") ? come_often : come_once, NULL);
    while (MODE("racing") ? !peek(&is_over) : peek(&rounds) < ALONE) forward(NONE);
    if (!MODE("racing")) forward(MODE("waiting") ? WAITING : HOLDING);
    join(other);
    return done();
}
