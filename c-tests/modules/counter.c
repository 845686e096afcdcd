/* Another interposer, which counts the unlocks that reach it. */
#include "common.h"
#include <dlfcn.h>

static int unlocks;

int pthread_mutex_unlock(pthread_mutex_t *mutex) {
    bump(&unlocks);
    return ((int (*)(pthread_mutex_t *))dlsym(RTLD_NEXT, "pthread_mutex_unlock"))(mutex);
}

__attribute__((destructor)) static void report(void) { printf("%d unlocks\n", unlocks); }
