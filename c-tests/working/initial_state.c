/* Prints what a preloaded library could have left behind before main, to be compared with a native run. */
#include "common.h"
#include <dlfcn.h>

int main(void) {
    int error = errno, keys = 0;
    const char *loader_error = dlerror();
    sigset_t blocked;
    OK(pthread_sigmask(SIG_BLOCK, NULL, &blocked));
    for (pthread_key_t key; pthread_key_create(&key, NULL) == 0;) keys++;
    printf("errno %d, dlerror %s, SIGINT blocked %d, %d keys\n", error, loader_error ? loader_error : "none",
           sigismember(&blocked, SIGINT), keys);
    return done();
}
