/* "bug" deadlocks. Without it, the thread that yields holds a lock that the thread it yields to needs. */
#include "common.h"

static MUTEX(a);
static MUTEX(b);
static MUTEX(extra);
static int bug, arrived;

static void *left(void *unused) {
    LOCK(&a);
    meet(&arrived, 2);
    LOCK(bug ? &b : &extra);
    UNLOCK(bug ? &b : &extra);
    UNLOCK(&a);
    return unused;
}

static void *right(void *unused) {
    if (!bug) LOCK(&extra), meet(&arrived, 2);
    LOCK(&b);
    if (bug) meet(&arrived, 2), LOCK(&a), UNLOCK(&a);
    UNLOCK(&b);
    if (!bug) UNLOCK(&extra);
    return unused;
}

int main(int argc, char **argv) {
    bug = MODE("bug");
    run_both(left, right);
    return done();
}
