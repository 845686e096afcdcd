/* usage: real_time ceiling|inversion. Needs the right to use SCHED_FIFO. */
#include "common.h"
#include <sched.h>

enum { SLEEPERS = 300, ROUNDS = 8000, STEP_NS = 250000 };
static pthread_mutex_t crowded;
static MUTEX(own);
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static struct timespec start;
static int urgent_round;

static void set_priority(int priority) {
    OK(pthread_setschedparam(pthread_self(), SCHED_FIFO, &(struct sched_param){.sched_priority = priority}));
}

static void *wait_at_ceiling(void *unused) {
    struct sched_param after;
    set_priority(10);
    LOCK(&crowded);
    UNLOCK(&crowded);
    OK(syscall(SYS_sched_getparam, 0, &after));
    CHECK(after.sched_priority == 10);
    return unused;
}

static int ceiling(void) {
#ifdef __GLIBC__
    pthread_mutexattr_t attributes;
    OK(pthread_mutexattr_init(&attributes) || pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_PROTECT));
    OK(pthread_mutexattr_setprioceiling(&attributes, 50) || pthread_mutex_init(&crowded, &attributes));
#endif
    set_priority(10);
    LOCK(&crowded);
    pthread_t waiter = spawn(wait_at_ceiling, NULL);
    sleep_ms(100);
    UNLOCK(&crowded);
    join(waiter);
    return done();
}

static struct timespec time_of(int round) {
    long long ns = start.tv_nsec + (long long)round * STEP_NS;
    return (struct timespec){start.tv_sec + ns / 1000000000, ns % 1000000000};
}

static void *sleep_on_it(void *unused) { return LOCK(&crowded), unused; }

NOINLINE static void take(pthread_mutex_t *mutex) { LOCK(mutex); }

/* An ordinary thread that is nearly always inside the library, at the urgent thread's site. */
static void *churn(void *unused) {
    for (MUTEX(mine);;) take(&mine), UNLOCK(&mine);
    return unused;
}

/* Wakes with the urgent thread, and spins until that has run. So it starves any thread that the urgent one waits for. */
static void *middle(void *unused) {
    set_priority(20);
    for (int round = 1; round < ROUNDS; round++) {
        struct timespec due = time_of(round);
        clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &due, NULL);
        for (long since = now_ms(), turns = 0; peek(&urgent_round) < round; turns++) {
            CHECK(now_ms() - since < 100 || turns < 100000);
        }
    }
    exit(done());
}

static int inversion(void) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    OK(sched_setaffinity(0, sizeof one, &one));
    LOCK(&crowded);
    for (int i = 0; i < SLEEPERS; i++) spawn(sleep_on_it, NULL);
    spawn(churn, NULL);
    start = in_ms(CLOCK_REALTIME, 20);
    spawn(middle, NULL);
    set_priority(30);
    for (;; bump(&urgent_round)) {
        struct timespec due = time_of(urgent_round + 1);
        take(&own);
        pthread_cond_timedwait(&never, &own, &due);
        UNLOCK(&own);
    }
}

int main(int argc, char **argv) { return MODE("ceiling") ? ceiling() : inversion(); }
