/* Two threads take two locks of a library in opposite orders. The first argument names the kind, and with a second
   one another thread stays able to run. */
#include "common.h"
#include <glib.h>

/* These are libgomp's, with a lock of 4 bytes. */
void omp_set_lock(int *lock);
void omp_unset_lock(int *lock);

GMutex glib_locks[2];
int openmp_locks[2];
static int arrived, is_glib;

/* When optimized, these end in a jump, and so have no frame. */
NOINLINE void take_glib(int which) { g_mutex_lock(&glib_locks[which]); }
NOINLINE void take_openmp(int which) { omp_set_lock(&openmp_locks[which]); }

static void *take_both(void *first) {
    for (int i = 0; i < 2; i++) {
        if (is_glib) take_glib(i ^ !!first); /* takes glib */
        if (!is_glib) take_openmp(i ^ !!first); /* takes openmp */
        if (i == 0) meet(&arrived, 2);
    }
    for (int i = 0; i < 2; i++) is_glib ? g_mutex_unlock(&glib_locks[i]) : omp_unset_lock(&openmp_locks[i]);
    return NULL;
}

int main(int argc, char **argv) {
    is_glib = MODE("glib");
    if (argc > 2) spawn(stay_busy, NULL);
    pthread_t other = spawn(take_both, &arrived);
    take_both(NULL);
    join(other);
    return done();
}
