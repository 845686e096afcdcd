/* Long and short waits for every kind of lock, and joins. */
#include "contention.h"

int main(void) {
    prepare_locks();
    run_many(contend, WORKERS, NULL);
    CHECK(moves == WORKERS * ROUNDS);
    return done();
}
