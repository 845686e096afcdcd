/* A server forks one worker after another, and each would deadlock. Prints their statuses. */
#include "modules/plugin.c"

int main(void) {
    for (int worker = 0; worker < 3; worker++) {
        pid_t child = fork();
        if (child == 0) run_many(invert, 2, NULL), _exit(0);
        printf("%d ", status_of(child));
    }
    return done();
}
