/* Figure 1 of the paper on future locksets: x is locked in g, and unlocked two frames further out.
 * usage: figure1 y|z|later. Another thread keeps that lock for a while. Prints whether x had to wait. */
#include "common.h"

MUTEX(x);
MUTEX(y);
MUTEX(z);
MUTEX(later);
static int taken, granted, released;

NOINLINE void g(void) {
    LOCK(&x);
    puts(peek(&released) ? "waited" : "went on");
    bump(&granted);
    LOCK(&y);
    UNLOCK(&y);
}

NOINLINE void f(void) {
    g();
    LOCK(&z);
}

#ifdef CYCLES
/* It never runs, but it could deadlock with f. */
void reversed(void) {
    LOCK(&y), LOCK(&x), UNLOCK(&x), UNLOCK(&y);
    LOCK(&z), LOCK(&x), UNLOCK(&x), UNLOCK(&z);
}
#endif

static void *keep(void *lock) {
    LOCK((pthread_mutex_t *)lock);
    bump(&taken);
    for (int waited = 0; waited < 400 && !peek(&granted); waited += 10) sleep_ms(10);
    /* A thread that waits for its future lockset holds nothing. */
    if (!peek(&granted)) OK(pthread_mutex_trylock(&x) || pthread_mutex_unlock(&x));
    bump(&released);
    UNLOCK((pthread_mutex_t *)lock);
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t keeper = spawn(keep, MODE("y") ? &y : MODE("z") ? &z : &later);
    await(&taken, 1);
    f();
    UNLOCK(&z);
    UNLOCK(&x);
    LOCK(&later);
    UNLOCK(&later);
    join(keeper);
    return done();
}
