/* A seccomp filter kills the process for any call that the program does not make itself. Under it the program
 * starts and joins threads, contends, uses a mutex as a semaphore and forks. */
#include "contention.h"
#include <sys/prctl.h>

/* musl-gcc has no kernel headers. */
struct instruction { uint16_t code; uint8_t if_true, if_false; uint32_t value; };
struct filter { unsigned short length; struct instruction *instructions; };
enum { LOAD = 0x20, JUMP_IF_EQUAL = 0x15, RETURN = 0x06, ALLOWED = 0x7fff0000, SET_FILTER = 1, ALL_THREADS = 1 };

static void allow_only(const int *calls, int count) {
    struct instruction code[64] = {{LOAD, 0, 0, 0}};
    for (int i = 0; i < count; i++) code[1 + i] = (struct instruction){JUMP_IF_EQUAL, count - i, 0, calls[i]};
    code[1 + count] = (struct instruction){RETURN, 0, 0, 0x80000000};
    code[2 + count] = (struct instruction){RETURN, 0, 0, ALLOWED};
    OK(syscall(SYS_seccomp, SET_FILTER, ALL_THREADS, &(struct filter){count + 3, code}));
}

static MUTEX(semaphore);
static int started, released, finished;

static void *take(void *unused) { return LOCK(&semaphore), unused; }
static void *give_later(void *unused) { return sleep_ms(100), UNLOCK(&semaphore), unused; }

static void *contend_later(void *number) {
    bump(&started);
    await(&released, 1);
    contend(number);
    bump(&finished);
    for (;;) sleep_ms(1000);
    return NULL;
}

static void use_threads(void) {
    run_many(contend, WORKERS, NULL);
    for (int i = 0; i < 3; i++) join(spawn(take, NULL)), join(spawn(give_later, NULL));
    join(spawn(take, NULL));
    pthread_t giver = spawn(give_later, NULL);
    LOCK(&semaphore);
    UNLOCK(&semaphore);
    join(giver);
}

static void *idle(void *unused) { return sleep_ms(200), unused; }

int main(void) {
    enum { CLONE3 = 435, RSEQ = 334, ALWAYS = 9 };
    static const int calls[] = {
        SYS_futex, SYS_mmap, SYS_munmap, SYS_write, SYS_writev, SYS_nanosleep, SYS_clock_nanosleep, SYS_exit_group,
        SYS_clock_gettime,
        /* These are for starting threads and processes, and for the second filter. */
        SYS_clone, CLONE3, RSEQ, SYS_set_robust_list, SYS_set_tid_address, SYS_rt_sigprocmask, SYS_rt_sigaction,
        SYS_mprotect, SYS_madvise, SYS_brk, SYS_exit, SYS_wait4, SYS_seccomp,
#if !defined __GLIBC__ && defined SYS_fork
        SYS_fork, SYS_gettid, SYS_membarrier,
#endif
    };
    prepare_locks();
    /* The allocator asks for random bytes when it starts. */
    void *volatile first_block = malloc(1);
    free(first_block);
    OK(setvbuf(stdout, NULL, _IONBF, 0) || prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    allow_only(calls, sizeof calls / sizeof *calls);
    use_threads();
    run_many(idle, 300, NULL);
    pid_t child = fork();
    if (child == 0) use_threads(), _exit(0);
    CHECK(status_of(child) == 0);

    for (intptr_t i = 0; i < WORKERS; i++) spawn(contend_later, (void *)i);
    await(&started, WORKERS);
    allow_only(calls, ALWAYS);
    bump(&released);
    await(&finished, WORKERS);
    return done();
}
