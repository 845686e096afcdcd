/* usage: launcher PROGRAM ARGUMENT... Runs the program as a child, and exits with its status. */
#include "common.h"
#include <spawn.h>

int main(int argc, char **argv) {
    pid_t child;
    CHECK(argc > 1);
    OK(posix_spawn(&child, argv[1], NULL, NULL, argv + 1, environ));
    return status_of(child);
}
