/* usage: late_threads MODULE. Only the module uses threads. Before glibc 2.34 it brings libpthread with it. */
#include "common.h"
#include <dlfcn.h>

int main(int argc, char **argv) {
    MUTEX(mutex);
    LOCK(&mutex);
    void *module = dlopen(argv[1], RTLD_NOW);
    CHECK(module);
    ((void (*)(void))dlsym(module, "invert_in_threads"))();
    UNLOCK(&mutex);
    return done();
}
