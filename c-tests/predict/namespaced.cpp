/* Two threads take two locks of a namespace in opposite orders, at different times.
 * usage: namespaced [swap]. An argument swaps the orders. Prints "done". */
#include <cstdio>
#include <pthread.h>
#include <semaphore.h>

namespace bank {
pthread_mutex_t ledger = PTHREAD_MUTEX_INITIALIZER, journal = PTHREAD_MUTEX_INITIALIZER;
sem_t posted;

__attribute__((noinline)) void post(bool swap) {
    pthread_mutex_lock(swap ? &journal : &ledger);
    pthread_mutex_lock(swap ? &ledger : &journal);
    pthread_mutex_unlock(&journal);
    pthread_mutex_unlock(&ledger);
    sem_post(&posted);
}

void *teller(void *swap) {
    post(swap);
    return nullptr;
}
}

int main(int argc, char **argv) {
    pthread_t thread;
    sem_init(&bank::posted, 0, 0);
    pthread_create(&thread, nullptr, bank::teller, argv[1]);
    sem_wait(&bank::posted);
    bank::post(argc == 1);
    pthread_join(thread, nullptr);
    std::puts("done");
}
