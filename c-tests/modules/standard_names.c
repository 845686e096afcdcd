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
long cnd_wait(long a, long b, long c, long d, long e, long f, long g, long h, long i, double scale) {
    return (a + 2 * b + 3 * c + 4 * d + 5 * e + 6 * f + 7 * g + 8 * h + 9 * i) * scale;
}
int call_once(int first, int second, int third) { return first + second + third; }
