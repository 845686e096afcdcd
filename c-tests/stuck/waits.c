/* Hangs in one process, on every schedule. The first argument names one. With a second argument "busy", another
   thread stays able to run. A comment that ends a line marks a place that a report must name. */
#include "common.h"
#include <poll.h>
#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/select.h>
#include <sys/socket.h>

MUTEX(table);
MUTEX(queue);
pthread_cond_t changed = PTHREAD_COND_INITIALIZER, work = PTHREAD_COND_INITIALIZER;
pthread_rwlock_t index_lock = PTHREAD_RWLOCK_INITIALIZER;
pthread_barrier_t phase;
pthread_once_t once = PTHREAD_ONCE_INIT;
sem_t reply;
static int step, ends[2];
static const char *how;

static int is(const char *name) { return strcmp(how, name) == 0; }

NOINLINE static void await_change(void) {
    LOCK(&queue);
    while (peek(&step) < 9) OK(pthread_cond_wait(&changed, &queue)); /* awaits change */
    UNLOCK(&queue);
}

/* Waits for an event that only a thread of this process could provide. */
NOINLINE static void await_event(void) {
    char bytes[4096] = {0};
    struct pollfd polled = {.fd = ends[0], .events = POLLIN};
    struct epoll_event event = {.events = EPOLLIN};
    fd_set set;
    FD_ZERO(&set);
    FD_SET(ends[0], &set);
    if (is("condition")) await_change();
    if (is("semaphore")) OK(sem_wait(&reply)); /* awaits semaphore */
    if (is("barrier")) CHECK(pthread_barrier_wait(&phase) < 1); /* awaits barrier */
    if (is("futex")) OK(syscall(SYS_futex, &ends[1], 128, ends[1], NULL)); /* awaits futex */
    if (is("pipe") || is("socket") || is("eventfd")) CHECK(read(ends[0], bytes, 8) > 0); /* awaits data */
    while (is("full_pipe")) CHECK(write(ends[1], bytes, sizeof bytes) > 0); /* awaits room */
    if (is("poll")) CHECK(poll(&polled, 1, -1) > 0); /* awaits poll */
    if (is("select")) CHECK(select(ends[0] + 1, &set, NULL, NULL, NULL) > 0); /* awaits select */
    if (is("epoll")) {
        int epoll = epoll_create1(0);
        OK(epoll_ctl(epoll, EPOLL_CTL_ADD, ends[0], &event));
        CHECK(epoll_wait(epoll, &event, 1, -1) > 0); /* awaits epoll */
    }
}

static void *want_table(void *unused) {
    await(&step, 1);
    LOCK(&table); /* wants table */
    return unused;
}

static void *queue_then_table(void *unused) {
    LOCK(&queue);
    bump(&step);
    await(&step, 2);
    LOCK(&table); /* closes cycle */
    return unused;
}

static void *index_then_table(void *unused) {
    OK(pthread_rwlock_wrlock(&index_lock));
    bump(&step);
    return want_table(unused);
}

static void *stream_then_table(void *unused) {
    flockfile(stdout);
    bump(&step);
    return want_table(unused);
}

static void initialize(void) {
    bump(&step);
    want_table(NULL);
}

static void *once_then_table(void *unused) {
    OK(pthread_once(&once, initialize));
    return unused;
}

static void *be_idle(void *unused) {
    LOCK(&queue);
    for (;;) OK(pthread_cond_wait(&work, &queue)); /* is idle */
    return unused;
}

static void *miss_change(void *unused) {
    await_change();
    return unused;
}

static void *leave_locked(void *unused) {
    LOCK(&table);
    return unused;
}

static void on_signal(int signal) {
    OK(sem_wait(&reply)); /* in handler */
}

int main(int argc, char **argv) {
    how = argv[1];
    OK(sem_init(&reply, 0, 0));
    OK(pthread_barrier_init(&phase, NULL, 2));
    OK(is("socket") ? socketpair(AF_UNIX, SOCK_STREAM, 0, ends) : pipe(ends));
    if (is("eventfd")) ends[0] = eventfd(0, 0);
    if (argc > 2 && strcmp(argv[2], "busy") == 0) spawn(stay_busy, NULL);
    if (argc > 2 && strcmp(argv[2], "named") == 0) prctl(PR_SET_NAME, "a\033[2J\n\"\xc2\x9b\xff");

    if (is("lost_wakeup") || is("main_exits")) {
        for (int i = 0; i < 5; i++) spawn(be_idle, NULL);
        pthread_t worker = spawn(miss_change, NULL);
        if (is("main_exits")) pthread_exit(NULL);
        join(worker);
    }
    if (is("handler")) {
        signal(SIGUSR1, on_signal);
        raise(SIGUSR1); /* is interrupted */
    }
    if (is("forked")) {
        spawn(be_idle, NULL);
        pid_t child = fork();
        if (child) return status_of(child);
        OK(sem_wait(&reply));
    }
    if (is("owner_exited")) join(spawn(leave_locked, NULL));

    LOCK(&table); /* takes table */
    if (is("relock")) LOCK(&table); /* relocks */
    if (is("cycle")) {
        spawn(queue_then_table, NULL);
        await(&step, 1);
        bump(&step);
        LOCK(&queue); /* wants queue */
    }
    if (is("rwlock") || is("stream") || is("once")) {
        spawn(is("rwlock") ? index_then_table : is("stream") ? stream_then_table : once_then_table, NULL);
        await(&step, 1);
        if (is("rwlock")) OK(pthread_rwlock_rdlock(&index_lock)); /* wants index */
        if (is("once")) OK(pthread_once(&once, initialize)); /* wants once */
        CHECK(fputs("done\n", stdout) >= 0); /* wants stream */
    }
    pthread_t sender = spawn(want_table, NULL);
    bump(&step);
    await_event(); /* calls under lock */
    join(sender); /* joins */
    return done();
}
