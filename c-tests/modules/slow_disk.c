/* Linked into a program with -rdynamic, this makes saving a file take seconds. */
#include "common.h"

int fsync(int descriptor) {
    sleep_ms(1500);
    return 0;
}
