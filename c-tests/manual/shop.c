// The manual's sample for effects. `sell` and `refund` take the same two mutexes in opposite orders.
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

pthread_mutex_t stock = PTHREAD_MUTEX_INITIALIZER, orders = PTHREAD_MUTEX_INITIALIZER;

void *sell(void *unused) {
    pthread_mutex_lock(&stock);
    usleep(200000);
    pthread_mutex_lock(&orders);
    pthread_mutex_unlock(&orders);
    pthread_mutex_unlock(&stock);
    return NULL;
}

void *refund(void *unused) {
    pthread_mutex_lock(&orders);
    usleep(200000);
    pthread_mutex_lock(&stock);
    pthread_mutex_unlock(&stock);
    pthread_mutex_unlock(&orders);
    return NULL;
}

int main(void) {
    pthread_t seller, refunder;
    pthread_create(&seller, NULL, sell, NULL);
    pthread_create(&refunder, NULL, refund, NULL);
    pthread_join(seller, NULL);
    pthread_join(refunder, NULL);
    puts("sold and refunded");
}
