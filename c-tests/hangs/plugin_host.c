/* usage: plugin_host MODULE. Loads it late, runs its inversion, and does so again at another address. */
#include "common.h"
#include <dlfcn.h>

int main(int argc, char **argv) {
    MUTEX(early);
    LOCK(&early);
    UNLOCK(&early);
    for (int load = 0; load < 3; load++) {
        void *module = dlopen(argv[1], RTLD_NOW);
        CHECK(module);
        routine *invert = (routine *)dlsym(module, "invert");
        run_many(invert, 2, NULL);
        OK(dlclose(module));
        /* Once at the same address, and once with that one taken. */
        if (load == 1) mmap((void *)((uintptr_t)invert & ~4095ul), 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    }
    return done();
}
