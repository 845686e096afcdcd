/* usage: semaphore_locks both|mixed|handler [busy]. Semaphores of count one, used as locks. */
#include "common.h"
#include <semaphore.h>

sem_t queue, pool;
MUTEX(journal);
static int is_mixed, arrived;

static void on_signal(int signal) { OK(sem_wait(&queue) || sem_post(&queue)); }

static void *forwards(void *unused) {
    OK(sem_wait(&queue));
    meet(&arrived, 2);
    OK(is_mixed ? pthread_mutex_lock(&journal) || pthread_mutex_unlock(&journal) : sem_wait(&pool) || sem_post(&pool));
    OK(sem_post(&queue));
    return unused;
}

static void *backwards(void *unused) {
    OK(is_mixed ? pthread_mutex_lock(&journal) : sem_wait(&pool));
    meet(&arrived, 2);
    OK(sem_wait(&queue) || sem_post(&queue));
    OK(is_mixed ? pthread_mutex_unlock(&journal) : sem_post(&pool));
    return unused;
}

int main(int argc, char **argv) {
    OK(sem_init(&queue, 0, 1) || sem_init(&pool, 0, 1));
    is_mixed = MODE("mixed");
    if (argc > 2) spawn(stay_busy, NULL);
    if (MODE("handler")) {
        signal(SIGUSR1, on_signal);
        OK(sem_wait(&queue) || raise(SIGUSR1) || sem_post(&queue));
    } else {
        run_both(forwards, backwards);
    }
    return done();
}
