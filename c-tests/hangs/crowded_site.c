/* With "bug" it deadlocks. Without it, several threads keep one slot of the signature filled until the other
 * side has got through. */
#include "common.h"

static pthread_mutex_t locks[5];
static int bug, arrived, through;

static void *crowd(void *number) {
    pthread_mutex_t *own = &locks[(intptr_t)number];
    do {
        LOCK(own);
        if (bug) meet(&arrived, 2), LOCK(&locks[4]), UNLOCK(&locks[4]);
        else bump(&arrived), sleep_ms(20 + (intptr_t)number * 7);
        UNLOCK(own);
    } while (!bug && !peek(&through));
    return NULL;
}

static void *loner(void *unused) {
    if (!bug) await(&arrived, 4);
    LOCK(&locks[4]);
    if (bug) meet(&arrived, 2), LOCK(&locks[0]), UNLOCK(&locks[0]);
    UNLOCK(&locks[4]);
    bump(&through);
    return unused;
}

int main(int argc, char **argv) {
    bug = MODE("bug");
    pthread_t thread = spawn(loner, NULL);
    run_many(crowd, bug ? 1 : 4, NULL);
    join(thread);
    return done();
}
