/* Calls the functions of modules/standard_names.c. */
#include "common.h"

int mtx_lock(void *), mtx_trylock(void *), mtx_unlock(void *), cnd_signal(int *), call_once(int, int, int);
long cnd_wait(long, long, long, long, long, long, long, long, long, double);

int main(void) {
    static long mutex[16];
    int count = 6;
    for (int i = 0; i < 3; i++) {
        CHECK(mtx_lock(mutex) == 1 && mtx_trylock(mutex) == 3 && mtx_unlock(mutex) == 1 && mutex[0] == 0);
    }
    CHECK(cnd_signal(&count) == 7 && call_once(1, 2, 3) == 6);
    /* Arguments of every class, and a result that can be wider than an int. */
    long large = 1L << (8 * sizeof large - 16);
    CHECK(cnd_wait(large, 2, 3, 4, 5, 6, 7, 8, 9, 0.5) == large / 2 + 142);
    return done();
}
