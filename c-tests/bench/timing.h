/* The clock of the programs that time themselves. */
#pragma once
#include "common.h"

static inline double now_ns(clockid_t clock) {
    struct timespec t = in_ms(clock, 0);
    return t.tv_sec * 1e9 + t.tv_nsec;
}
