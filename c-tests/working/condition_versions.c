/* One program uses both generations of glibc's condition variables, which have different layouts. */
#include "common.h"

int old_wait(pthread_cond_t *, pthread_mutex_t *);
int old_timedwait(pthread_cond_t *, pthread_mutex_t *, const struct timespec *);
int old_signal(pthread_cond_t *);
__asm__(".symver old_wait, pthread_cond_wait@GLIBC_2.2.5");
__asm__(".symver old_timedwait, pthread_cond_timedwait@GLIBC_2.2.5");
__asm__(".symver old_signal, pthread_cond_signal@GLIBC_2.2.5");

static MUTEX(mutex);
static pthread_cond_t conditions[2];
static int old, turn;

static void *take_turns(void *number) {
    pthread_cond_t *condition = &conditions[old];
    struct timespec far = in_ms(CLOCK_REALTIME, 100000);
    for (int i = 0; i < 500; i++) {
        LOCK(&mutex);
        while (turn % 2 != (intptr_t)number) {
            if (i % 2) OK((old ? old_wait : pthread_cond_wait)(condition, &mutex));
            else OK((old ? old_timedwait : pthread_cond_timedwait)(condition, &mutex, &far));
        }
        turn++;
        OK((old ? old_signal : pthread_cond_signal)(condition));
        UNLOCK(&mutex);
    }
    return NULL;
}

int main(void) {
    for (old = 0; old < 2; old++) run_many(take_turns, 2, NULL);
    CHECK(turn == 2000);
    return done();
}
