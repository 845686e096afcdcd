/* Two threads share `data`. Without an argument it lists the cases, each with whether it has a race. */
#include "common.h"
#include <semaphore.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

long data, seen;
static int flag, *shared, channel[2], sockets[2], counter;
static MUTEX(lock);
static MUTEX(other);
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t barrier;
static sem_t token;

static void unprotected(int side) { data = side; }

static void different_locks(int side) {
    LOCK(side ? &lock : &other);
    data++;
    UNLOCK(side ? &lock : &other);
}

/* The lock happens to order the two, which hides this from pure happens-before. */
static void ordered_by_chance(int side) {
    if (side) sleep_ms(50);
    else data = 1;
    LOCK(&lock);
    UNLOCK(&lock);
    if (side) data = 2;
}

static void writing_as_readers(int side) {
    OK(pthread_rwlock_rdlock(&table));
    data++;
    OK(pthread_rwlock_unlock(&table));
}

static void through_flag(int side, int store, int load, int fences) {
    if (side) {
        while (!__atomic_load_n(&flag, load)) {}
        if (fences) __atomic_thread_fence(__ATOMIC_ACQUIRE);
        seen = data;
    } else {
        data = 1;
        if (fences) __atomic_thread_fence(__ATOMIC_RELEASE);
        __atomic_store_n(&flag, 1, store);
    }
}

static void relaxed_flag(int side) { through_flag(side, __ATOMIC_RELAXED, __ATOMIC_RELAXED, 0); }
static void released_flag(int side) { through_flag(side, __ATOMIC_RELEASE, __ATOMIC_ACQUIRE, 0); }
static void fenced_flag(int side) { through_flag(side, __ATOMIC_RELAXED, __ATOMIC_RELAXED, 1); }

static void early_free(int side) {
    if (side) sleep_ms(50), free(shared);
    else *shared = 1;
}

static void after_the_barrier(int side) {
    pthread_barrier_wait(&barrier);
    data = side;
    pthread_barrier_wait(&barrier);
}

static void one_lock(int side) {
    for (int i = 0; i < 1000; i++) LOCK(&lock), data++, UNLOCK(&lock);
}

static void readers_and_writer(int side) {
    OK(side ? pthread_rwlock_rdlock(&table) : pthread_rwlock_wrlock(&table));
    side ? seen = data : data++;
    OK(pthread_rwlock_unlock(&table));
}

static void own_spin_lock(int side) {
    for (int i = 0; i < 1000; i++) {
        for (int expected = 0; !__atomic_compare_exchange_n(&flag, &expected, 1, 1, __ATOMIC_ACQUIRE, __ATOMIC_RELAXED);) expected = 0;
        data++;
        __atomic_fetch_sub(&flag, 1, __ATOMIC_RELEASE);
    }
}

static void semaphore(int side) { side ? (void)(OK(sem_wait(&token)), seen = data) : (void)(data = 1, OK(sem_post(&token))); }
static void piped(int side) { side ? (void)(CHECK(read(channel[0], &flag, 1)), seen = data) : (void)(data = 1, CHECK(write(channel[1], "x", 1))); }

static void counted(int side) {
    eventfd_t value;
    side ? (void)(OK(eventfd_read(counter, &value)), seen = data) : (void)(data = 1, OK(eventfd_write(counter, 1)));
}

static void sent(int side) {
    char byte = 0;
    if (side) CHECK(recvfrom(sockets[0], &byte, 1, 0, NULL, NULL) == 1), seen = data;
    else data = 1, CHECK(sendto(sockets[1], &byte, 1, 0, NULL, 0) == 1);
}

static void stream_lock(int side) { flockfile(stdout), data++, funlockfile(stdout); }

static void appending(int side) {
    static char text[8];
    side ? (void)strcat(text, "a") : (void)(seen = text[0]);
}

static void taking_turns(int side) {
    for (int i = 0; i < 10; i++) {
        if (i % 2 == side) data++;
        pthread_barrier_wait(&barrier);
    }
}

/* The consumer comes late, and so never waits. */
static void guarded_queue(int side) {
    if (side) sleep_ms(50);
    else data = 1;
    LOCK(&lock);
    if (!side) flag = 1, pthread_cond_signal(&changed);
    while (!flag) pthread_cond_wait(&changed, &lock);
    UNLOCK(&lock);
    if (side) seen = data;
}

static void last_one_frees(int side) {
    shared[side] = 1;
    LOCK(&lock);
    int is_last = ++flag == 2;
    UNLOCK(&lock);
    if (is_last) free(shared);
}

static void set_up(void) { data = 1; }

static void once(int side) {
    static pthread_once_t control = PTHREAD_ONCE_INIT;
    pthread_once(&control, set_up);
    CHECK(data == 1);
}

static void *use_stack_and_heap(void *unused) {
    int *volatile block = malloc(2000), local, *volatile pointer = &local;
    *block = *pointer = 1;
    free(block);
    return unused;
}

static void reused_memory(int side) {
    for (int i = 0; i < 20; i++, sleep_ms(1)) OK(pthread_detach(spawn(use_stack_and_heap, NULL)));
}

#define CASE(name, is_racy) {#name, name, is_racy}
static const struct {
    const char *name;
    void (*run)(int);
    int is_racy;
} cases[] = {
    CASE(unprotected, 1),   CASE(different_locks, 1), CASE(ordered_by_chance, 1),  CASE(writing_as_readers, 1),
    CASE(relaxed_flag, 1),  CASE(early_free, 1),      CASE(after_the_barrier, 1),  CASE(one_lock, 0),
    CASE(released_flag, 0), CASE(fenced_flag, 0),     CASE(readers_and_writer, 0), CASE(own_spin_lock, 0),
    CASE(semaphore, 0),     CASE(piped, 0),           CASE(taking_turns, 0),       CASE(guarded_queue, 0),
    CASE(last_one_frees, 0), CASE(once, 0),           CASE(reused_memory, 0),
    CASE(counted, 0),       CASE(sent, 0),            CASE(stream_lock, 0),        CASE(appending, 1),
};

static void (*chosen)(int);
static void *run_side(void *side) { return chosen((intptr_t)side), NULL; }

int main(int argc, char **argv) {
    OK(pthread_barrier_init(&barrier, NULL, 2) || sem_init(&token, 0, 0) || pipe(channel));
    CHECK((counter = eventfd(0, 0)) >= 0 && socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0);
    shared = calloc(2, sizeof *shared);
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        if (argc == 1) printf("%s:%s\n", cases[i].name, cases[i].is_racy ? "race" : "");
        if (MODE(cases[i].name)) chosen = cases[i].run, run_many(run_side, 2, NULL);
    }
    seen = data;
    return argc > 1 && done();
}
