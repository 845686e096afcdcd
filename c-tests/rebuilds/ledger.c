/* Two functions that differ only in the order of their global locks. Tests rebuild it with changes at the marks.
 * It is a program, or with -DMODULE a library for hangs/plugin_host.c and client.c. */
#include "common.h"

/* above */
static MUTEX(ledger);
static MUTEX(journal);
static int arrived;
int entries;

static NOINLINE void pause_for_other(void) {
    if (!getenv("LUCKY")) meet(&arrived, 2);
}

NOINLINE void post(void) {
    /* first */
    LOCK(&ledger);
    pause_for_other();
    LOCK(&journal);
    UNLOCK(&journal);
    UNLOCK(&ledger);
}

NOINLINE void audit(void) {
    LOCK(&journal);
    pause_for_other();
    LOCK(&ledger);
    UNLOCK(&ledger);
    UNLOCK(&journal);
}

/* below */
void *invert(void *number) {
    /* caller */
    if (number && getenv("LUCKY")) usleep(20000);
    (number ? audit : post)();
    return NULL;
}

#ifndef MODULE
int main(void) {
    run_many(invert, 2, NULL);
    return done();
}
#endif
