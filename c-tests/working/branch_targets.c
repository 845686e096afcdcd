/* Under BTI, a call through a pointer must start at a landing pad. Prints whether a call that skips the one at the
 * start of pthread_mutex_trylock is stopped, which shows that the loader protects the module that defines it. */
#include "common.h"
#include <dlfcn.h>

static void on_illegal_instruction(int signal) {
    static const char message[] = "stopped\n";
    _exit(write(STDOUT_FILENO, message, sizeof message - 1) < 0);
}

int main(void) {
    MUTEX(mutex);
    char *start = dlsym(RTLD_DEFAULT, "pthread_mutex_trylock");
    signal(SIGILL, on_illegal_instruction);
    OK(((int (*)(pthread_mutex_t *))(start + 4))(&mutex));
    return done();
}
