/* A module whose constructor calls back into the program. */
void on_load(void);

__attribute__((constructor)) static void announce(void) { on_load(); }
