/* usage: module_churn MODULE. Threads load and unload a module that locks, while they hold and wait for locks. */
#include "common.h"
#include <dlfcn.h>

static MUTEX(shared);
static const char *path;

static void *churn(void *number) {
    MUTEX(own);
    for (int i = 0; i < 200; i++) {
        LOCK(&own);
        void *module = dlopen(path, RTLD_NOW);
        CHECK(module);
        ((void (*)(pthread_mutex_t *))dlsym(module, "enter"))(&shared);
        OK(dlclose(module));
        if (i % 100 == 0) sleep_ms(25);
        UNLOCK(&shared);
        UNLOCK(&own);
    }
    return NULL;
}

int main(int argc, char **argv) {
    path = argv[1];
    CHECK(dlerror() == NULL);
    run_many(churn, 4, NULL);
    return done();
}
