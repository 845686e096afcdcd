/* Threads walk a list hand over hand, and pause so that others block behind them. */
#include "common.h"

enum { NODES = 40 };
static pthread_mutex_t locks[NODES];
static int visits[NODES];

static void *walk(void *number) {
    for (int round = 0; round < 200; round++) {
        LOCK(&locks[0]);
        for (int node = 0; node < NODES; node++) {
            visits[node]++;
            if (round % 100 == 0 && node == 5 + (intptr_t)number) sleep_ms(30);
            if (node + 1 < NODES) LOCK(&locks[node + 1]);
            UNLOCK(&locks[node]);
        }
    }
    return NULL;
}

int main(void) {
    run_many(walk, 4, NULL);
    for (int node = 0; node < NODES; node++) CHECK(visits[node] == 800);
    return done();
}
