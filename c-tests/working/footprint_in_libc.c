/* Prints what a library can change for a program without a single call: its first key, descriptor and error. */
#include "common.h"
#include <dlfcn.h>

int main(void) {
    int error = errno;
    pthread_key_t key;
    OK(pthread_key_create(&key, NULL));
    printf("key %u, descriptor %d, errno %d, loader error %d\n", (unsigned)key, dup(0), error, dlerror() != NULL);
    return done();
}
