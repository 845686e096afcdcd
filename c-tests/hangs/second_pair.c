/* One pair of threads deadlocks and is left behind. A second pair runs the same code on other locks. */
#include "common.h"

struct pair {
    pthread_mutex_t a, b;
    int arrived;
};
static struct pair pairs[2];

static void *forward(void *argument) {
    struct pair *pair = argument;
    LOCK(&pair->a);
    meet(&pair->arrived, 2);
    LOCK(&pair->b);
    UNLOCK(&pair->b);
    UNLOCK(&pair->a);
    return NULL;
}

static void *backward(void *argument) {
    struct pair *pair = argument;
    LOCK(&pair->b);
    meet(&pair->arrived, 2);
    LOCK(&pair->a);
    UNLOCK(&pair->a);
    UNLOCK(&pair->b);
    return NULL;
}

int main(void) {
    spawn(forward, &pairs[0]);
    spawn(backward, &pairs[0]);
    /* The test closes standard input once it has seen the report. */
    while (getchar() != EOF) {}
    pthread_t one = spawn(forward, &pairs[1]), other = spawn(backward, &pairs[1]);
    join(one);
    join(other);
    return done();
}
