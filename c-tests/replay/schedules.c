/* Race-free programs whose output depends on the schedule. Without an argument it lists them. */
#include "common.h"
#include <sched.h>
#include <semaphore.h>
#include <threads.h>

static MUTEX(lock);
static MUTEX(output);
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER, drained = PTHREAD_COND_INITIALIZER;
static int items[4], count, taken;

/* Pauses by the clock, which differs in every run. */
static void dawdle(void) {
    struct timespec now = in_ms(CLOCK_MONOTONIC, 0);
    if (now.tv_nsec / 64 % 3 == 0) usleep(now.tv_nsec / 256 % 100);
}

static void say(void *who, long what) {
    LOCK(&output);
    printf("%d:%ld ", (int)(intptr_t)who, what);
    UNLOCK(&output);
}

static void put(int item) {
    LOCK(&lock);
    while (count == 4) pthread_cond_wait(&drained, &lock);
    items[(taken + count++) % 4] = item;
    pthread_cond_signal(&filled);
    UNLOCK(&lock);
}

static int get(void) {
    LOCK(&lock);
    while (count == 0) pthread_cond_wait(&filled, &lock);
    int item = items[taken++ % 4];
    count--;
    UNLOCK(&lock);
    pthread_cond_broadcast(&drained);
    return item;
}

static void *queue(void *id) {
    for (int i = 0; i < 20; i++, dawdle()) (intptr_t)id % 2 ? say(id, get()) : put(100 * (intptr_t)id + i);
    return NULL;
}

/* One loop thread, which prints without a lock, is fed by the others. */
static void *messages(void *id) {
    for (int i = 0; i < (id ? 10 : 30); i++, dawdle()) id ? put(100 * (intptr_t)id + i) : (void)printf("%d ", get());
    return NULL;
}

static struct timespec very_soon(void) {
    struct timespec time = in_ms(CLOCK_REALTIME, 0);
    if (time.tv_nsec < 999000000) time.tv_nsec += 60000;
    return time;
}

static void *outcomes(void *id) {
    for (int i = 0; i < 15; i++, dawdle()) {
        struct timespec soon = very_soon();
        int status = i % 2 ? pthread_mutex_trylock(&lock) : pthread_mutex_timedlock(&lock, &soon);
        if (status == 0) {
            usleep(30);
            pthread_cond_signal(&filled);
            soon = very_soon();
            status = 1000 + pthread_cond_timedwait(&filled, &lock, &soon);
            UNLOCK(&lock);
        }
        say(id, status);
    }
    return NULL;
}

static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_spinlock_t spin;

static void *readers(void *id) {
    static long value, spins;
    long seen = 0;
    for (int i = 0; i < 20; i++, dawdle()) {
        int status = i % 4 == 0 ? pthread_rwlock_wrlock(&table) : i % 4 == 1 ? pthread_rwlock_tryrdlock(&table) : pthread_rwlock_rdlock(&table);
        if (status) continue;
        if (i % 4 == 0) value = value * 5 % 10007 + (intptr_t)id;
        seen = seen * 3 % 100003 + value;
        dawdle();
        OK(pthread_rwlock_unlock(&table));
        OK(pthread_spin_lock(&spin));
        seen += spins++;
        OK(pthread_spin_unlock(&spin));
    }
    say(id, seen);
    return NULL;
}

static sem_t tokens;
static pthread_barrier_t barrier;
static pthread_once_t onces[6];
static __thread int ran;
static void initialize(void) { ran++, usleep(100); }

static void *phases(void *id) {
    for (int i = 0; i < 6; i++) {
        dawdle();
        OK(pthread_once(&onces[i], initialize));
        struct timespec soon = very_soon();
        int status = i % 3 == 0 ? sem_wait(&tokens) : i % 3 == 1 ? sem_trywait(&tokens) : sem_timedwait(&tokens, &soon);
        say(id, status ? errno : 0);
        if (status == 0) dawdle(), OK(sem_post(&tokens));
        say(id, ran * 10 + (pthread_barrier_wait(&barrier) != 0));
    }
    return NULL;
}

/* Threads create threads, and locks come and go on the heap. */
static void *family(void *id) {
    pthread_mutex_t *own = malloc(sizeof *own);
    OK(pthread_mutex_init(own, NULL));
    LOCK(own);
    UNLOCK(own);
    free(own);
    dawdle();
    say(id, 0);
    if ((intptr_t)id < 4) {
        pthread_t first = spawn(family, (char *)id + 4), second = spawn(family, (char *)id + 8);
        int polls = 0;
        while (pthread_tryjoin_np(first, NULL)) polls++, usleep(100);
        join(second);
        say(id, polls);
    }
    return NULL;
}

static void leave(void *id) {
    taken++;
    UNLOCK(&lock);
    say(id, -1);
}

static void *idler(void *id) {
    LOCK(&lock);
    pthread_cleanup_push(leave, id);
    for (;;) pthread_cond_wait(&drained, &lock);
    pthread_cleanup_pop(0);
    return NULL;
}

/* Some idle threads are cancelled, and the others still wait when the process exits. */
static void *cancelled(void *id) {
    pthread_t thread = spawn(idler, id);
    dawdle();
    pthread_cond_signal(&drained);
    if ((intptr_t)id % 2) OK(pthread_cancel(thread)), CHECK(join(thread) == PTHREAD_CANCELED);
    say(id, 1);
    return NULL;
}

static mtx_t c11_lock;
static cnd_t c11_turn;

static void *c11(void *id) {
    static once_flag flag = ONCE_FLAG_INIT;
    dawdle();
    call_once(&flag, initialize);
    mtx_lock(&c11_lock);
    printf("%d:%d ", (int)(intptr_t)id, ran);
    if (++count == 4) cnd_broadcast(&c11_turn);
    while (count < 4) cnd_wait(&c11_turn, &c11_lock);
    printf("%d ", (int)(intptr_t)id);
    mtx_unlock(&c11_lock);
    return NULL;
}

#define CASE(name) {#name, name}
static const struct {
    const char *name;
    routine *run;
} cases[] = {CASE(queue), CASE(messages), CASE(outcomes), CASE(readers), CASE(phases), CASE(family), CASE(cancelled), CASE(c11)};

int main(int argc, char **argv) {
    OK(pthread_spin_init(&spin, 0) || sem_init(&tokens, 0, 2) || pthread_barrier_init(&barrier, NULL, 4));
    OK(mtx_init(&c11_lock, mtx_plain) || cnd_init(&c11_turn));
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        if (argc == 1) puts(cases[i].name);
        if (MODE(cases[i].name)) run_many(cases[i].run, 4, NULL);
    }
    return argc > 1 && done();
}
