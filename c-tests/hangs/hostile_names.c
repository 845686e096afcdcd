/* An inversion in threads whose names would upset a terminal, after the program has changed its
 * directory and closed what it could. */
#include "modules/plugin.c"

static void *rename_and_invert(void *number) {
    OK(pthread_setname_np(pthread_self(), number ? "\x1b[2J\nend\n" : "\"\\ \xff%20"));
    return invert(number);
}

int main(void) {
    OK(chdir("/") || clearenv());
    for (int descriptor = 3; descriptor < 256; descriptor++) close(descriptor);
    run_many(rename_and_invert, 2, NULL);
    return done();
}
