/* Globals and a function whose names are also C++'s codes for types: m is "unsigned long", and f is "float".
 * usage: short_names [race]. With an argument it only races on x, and prints "done". */
#include <pthread.h>
#include <stdio.h>

pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER, l = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t holding;
int x;

__attribute__((noinline)) void f(pthread_mutex_t *first, pthread_mutex_t *second) {
    pthread_mutex_lock(first);
    pthread_barrier_wait(&holding);
    pthread_mutex_lock(second);
    x = 0;
}

static void *other(void *race) {
    x++;
    if (!race) f(&m, &l);
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t thread;
    pthread_barrier_init(&holding, NULL, 2);
    pthread_create(&thread, NULL, other, argv[1]);
    x++;
    if (argc == 1) f(&l, &m);
    pthread_join(thread, NULL);
    puts("done");
}
