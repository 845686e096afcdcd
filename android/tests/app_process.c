/* Stands in for Android's app_process: drops the debugger's flags and runs the rest. It is static, so that
 * wrap.sh's LD_PRELOAD passes through it. TEST_EMULATOR names qemu where the program needs it. */
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int main(int argc, char **argv) {
    char *emulator = getenv("TEST_EMULATOR"), *preload = getenv("LD_PRELOAD"), *settings;
    while (argv[1] && argv[1][0] == '-') argv++;
    if (emulator && *emulator) {
        if (asprintf(&settings, "LD_LIBRARY_PATH=%s,LD_PRELOAD=%s", getenv("TEST_LIBRARIES"), preload ? preload : "") < 0) return 125;
        setenv("QEMU_SET_ENV", settings, 1);
        unsetenv("LD_PRELOAD");
        argv[0] = emulator;
    } else {
        setenv("LD_LIBRARY_PATH", getenv("TEST_LIBRARIES"), 1);
        argv++;
    }
    execvp(argv[0], argv);
    perror(argv[0]);
    return 126;
}
