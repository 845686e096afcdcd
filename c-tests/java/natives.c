/* The native methods of Natives.java. With optimization, each ends by jumping to libc. */
#include "common.h"

static pthread_mutex_t mutexes[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};

void Java_Natives_lock(void *environment, void *type, int which) { pthread_mutex_lock(&mutexes[which]); }

void Java_Natives_unlock(void *environment, void *type, int which) { pthread_mutex_unlock(&mutexes[which]); }
