/* What the test programs share. A program prints "done" when it gets to its end. */
#pragma once
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition), _exit(1)))
#define OK(call) CHECK((call) == 0)
#define LOCK(mutex) OK(pthread_mutex_lock(mutex))
#define UNLOCK(mutex) OK(pthread_mutex_unlock(mutex))
#define MUTEX(name) pthread_mutex_t name = PTHREAD_MUTEX_INITIALIZER
#define NOINLINE __attribute__((noinline))
#define MODE(word) (argc > 1 && strcmp(argv[1], word) == 0)

#ifndef __GLIBC__
#define PTHREAD_MUTEX_ADAPTIVE_NP PTHREAD_MUTEX_NORMAL
#endif

#if defined __GLIBC__ && __GLIBC_MINOR__ < 30
#include <sys/syscall.h>
#define gettid() ((pid_t)syscall(SYS_gettid))
#endif

typedef void *routine(void *);

static inline void sleep_ms(long ms) {
    struct timespec left = {ms / 1000, ms % 1000 * 1000000};
    while (nanosleep(&left, &left)) {}
}

static inline struct timespec in_ms(clockid_t clock, long ms) {
    struct timespec t;
    clock_gettime(clock, &t);
    t.tv_nsec += ms % 1000 * 1000000;
    t.tv_sec += ms / 1000 + t.tv_nsec / 1000000000;
    t.tv_nsec %= 1000000000;
    return t;
}

static inline pthread_t spawn(routine *run, void *argument) {
    pthread_t thread;
    OK(pthread_create(&thread, NULL, run, argument));
    return thread;
}

static inline void *join(pthread_t thread) {
    void *result;
    OK(pthread_join(thread, &result));
    return result;
}

static inline void run_both(routine *one, routine *other) {
    pthread_t first = spawn(one, NULL), second = spawn(other, NULL);
    join(first);
    join(second);
}

/* Runs `count` threads, each with its number as the argument. */
static inline void run_many(routine *run, int count, const pthread_attr_t *attributes) {
    pthread_t *threads = (pthread_t *)calloc(count, sizeof *threads);
    for (intptr_t i = 0; i < count; i++) OK(pthread_create(&threads[i], attributes, run, (void *)i));
    for (int i = 0; i < count; i++) join(threads[i]);
    free(threads);
}

static inline int peek(int *counter) { return __atomic_load_n(counter, __ATOMIC_SEQ_CST); }
static inline int bump(int *counter) { return __atomic_add_fetch(counter, 1, __ATOMIC_SEQ_CST); }

/* Waits until a thread of this process sleeps in the kernel, and stays there. */
static inline void await_sleep(int *tid) {
    for (int asleep = 0; asleep < 5; sleep_ms(2)) {
        char path[64], state = 0;
        snprintf(path, sizeof path, "/proc/self/task/%d/stat", peek(tid));
        FILE *file = fopen(path, "r");
        asleep = file && fscanf(file, "%*d (%*[^)]) %c", &state) == 1 && state == 'S' ? asleep + 1 : 0;
        if (file) fclose(file);
    }
}

static inline void note_tid(int *tid) { __atomic_store_n(tid, (int)syscall(SYS_gettid), __ATOMIC_SEQ_CST); }

static inline void await(int *counter, int count) {
    while (peek(counter) < count) sleep_ms(1);
}

/* Waits until `count` threads have come, but not for ever: avoidance may be holding one back. */
static inline int meet(int *counter, int count) {
    bump(counter);
    for (int waited = 0; waited < 300 && peek(counter) < count; waited += 2) sleep_ms(2);
    return peek(counter) >= count;
}

static inline void init_mutex(pthread_mutex_t *mutex, int type, int robust, int protocol, int shared) {
    pthread_mutexattr_t attributes;
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_settype(&attributes, type));
#ifndef __ANDROID__
    OK(pthread_mutexattr_setrobust(&attributes, robust));
#endif
    OK(pthread_mutexattr_setprotocol(&attributes, protocol));
    OK(pthread_mutexattr_setpshared(&attributes, shared));
    OK(pthread_mutex_init(mutex, &attributes));
}

/* Makes a waiting writer keep readers out, where libc can. */
static inline void prefer_writers(pthread_rwlock_t *rwlock) {
    pthread_rwlockattr_t attributes;
    OK(pthread_rwlockattr_init(&attributes));
#if defined __GLIBC__
    OK(pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP));
#elif defined __ANDROID__
    OK(pthread_rwlockattr_setkind_np(&attributes, 1));
#endif
    OK(pthread_rwlock_init(rwlock, &attributes));
}

static inline void *shared_memory(size_t size) {
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

/* Waits for a child. Returns its exit status, or 128 plus the number of the signal. */
static inline int status_of(pid_t child) {
    int status;
    while (waitpid(child, &status, 0) != child) CHECK(errno == EINTR);
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

static inline long resident_kib(void) {
    long pages = 0;
    FILE *file = fopen("/proc/self/statm", "r");
    CHECK(file && fscanf(file, "%*d %ld", &pages) == 1);
    fclose(file);
    return pages * (sysconf(_SC_PAGESIZE) / 1024);
}

static inline long now_ms(void) {
    struct timespec t = in_ms(CLOCK_MONOTONIC, 0);
    return t.tv_sec % 1000000 * 1000 + t.tv_nsec / 1000000;
}

/* A thread that is never blocked for good, as any server has. */
static inline void *stay_busy(void *unused) {
    for (;;) sleep_ms(10);
    return unused;
}

static inline int done(void) { return puts("done") < 0; }
