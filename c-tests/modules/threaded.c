/* A plugin that starts its own threads. */
#include "plugin.c"

void invert_in_threads(void) { run_many(invert, 2, NULL); }
