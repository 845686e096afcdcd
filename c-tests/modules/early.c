/* A library whose constructor and destructor lock, and start a thread. */
#include "common.h"

static MUTEX(mutex);
static int uses;

int use_early_library(void) {
    LOCK(&mutex);
    int count = ++uses;
    UNLOCK(&mutex);
    return count;
}

static void *use(void *unused) { return use_early_library(), unused; }

__attribute__((constructor)) static void set_up(void) { use(NULL), join(spawn(use, NULL)); }
__attribute__((destructor)) static void tear_down(void) { use(NULL); }
