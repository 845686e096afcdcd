/* usage: loader dlopen|iterate MODULE. Under a lock of the loader, a thread needs a mutex whose holder calls the
 * loader. The module is found by the program's own run path, so dlopen must see who calls it. */
#include "common.h"
#include <dlfcn.h>
#include <link.h>

MUTEX(plugins);
static int iterates, locked, inside;

void on_load(void) {
    bump(&inside);
    LOCK(&plugins);
    UNLOCK(&plugins);
}

static int visit(struct dl_phdr_info *module, size_t size, void *calls_back) {
    if (calls_back) on_load();
    return 1;
}

static void *looks_up(void *unused) {
    LOCK(&plugins);
    bump(&locked);
    meet(&inside, 2);
    CHECK(iterates ? dl_iterate_phdr(visit, NULL) : !!dlsym(RTLD_DEFAULT, "on_load"));
    UNLOCK(&plugins);
    return unused;
}

int main(int argc, char **argv) {
    iterates = MODE("iterate");
    pthread_t thread = spawn(looks_up, NULL);
    await(&locked, 1);
    CHECK(iterates ? dl_iterate_phdr(visit, argv) : !!dlopen(argv[2], RTLD_NOW));
    join(thread);
    return done();
}
