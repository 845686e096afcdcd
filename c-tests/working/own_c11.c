/* Calls the functions of modules/standard_names.c. */
#include "common.h"

int mtx_lock(void *), mtx_trylock(void *), mtx_unlock(void *), cnd_signal(int *), call_once(int, int, int);

int main(void) {
    static long mutex[16];
    int count = 6;
    for (int i = 0; i < 3; i++) {
        CHECK(mtx_lock(mutex) == 1 && mtx_trylock(mutex) == 3 && mtx_unlock(mutex) == 1 && mutex[0] == 0);
    }
    CHECK(cnd_signal(&count) == 7 && call_once(1, 2, 3) == 6);
    return done();
}
