/* A library's own functions with C11's names and other meanings: 1 is success, and a mutex has a header. */
#include <pthread.h>

struct own_mutex {
    long header;
    pthread_mutex_t inner;
};

int mtx_lock(struct own_mutex *mutex) { return pthread_mutex_lock(&mutex->inner) == 0; }
int mtx_trylock(struct own_mutex *mutex) { return pthread_mutex_trylock(&mutex->inner) ? 3 : 1; }
int mtx_unlock(struct own_mutex *mutex) { return pthread_mutex_unlock(&mutex->inner) == 0; }
int cnd_signal(int *count) { return ++*count; }
int call_once(int first, int second, int third) { return first + second + third; }
