/* A program frees locks without unlocking them, for ever. What the library keeps of that is bounded. */
#include "common.h"

int main(void) {
    static pthread_mutex_t slots[1000];
    long before = resident_kib();
    for (int i = 0; i < 2000000; i++) {
        OK(pthread_mutex_init(&slots[i % 1000], NULL));
        LOCK(&slots[i % 1000]);
    }
    CHECK(resident_kib() - before < 8192);
    return done();
}
