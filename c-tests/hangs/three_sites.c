/* A cycle of three named threads through three different sites. */
#include "common.h"

MUTEX(red);
MUTEX(green);
MUTEX(blue);
static int arrived;

#define PAINTER(name, first, second)                   \
    static void *name(void *unused) {                  \
        OK(pthread_setname_np(pthread_self(), #name)); \
        LOCK(&first);                                  \
        meet(&arrived, 3);                             \
        LOCK(&second);                                 \
        UNLOCK(&second);                               \
        UNLOCK(&first);                                \
        return unused;                                 \
    }

PAINTER(yellow, red, green)
PAINTER(cyan, green, blue)
PAINTER(magenta, blue, red)

int main(void) {
    pthread_t third = spawn(magenta, NULL);
    run_both(yellow, cyan);
    join(third);
    return done();
}
