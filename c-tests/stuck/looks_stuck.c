/* Programs that work, although for a while every thread is blocked. The first argument says what ends the wait,
   and the second names the program. Each says "ready" when it begins to wait. */
#include "common.h"
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/timerfd.h>

#define PAUSE_S 3

MUTEX(first);
MUTEX(second);
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static sem_t private, *posted = &private;
static int ends[2], step, is_over;
static const char *how;

static int is(const char *name) { return strcmp(how, name) == 0; }

static void await_input(void) {
    char byte;
    while (read(0, &byte, 1) > 0) {}
}

static void post(int unused) { OK(sem_post(posted)); }
static void post_for_timer(union sigval unused) { post(0); }
static void write_to_self(int unused) { CHECK(write(ends[1], "", 1) == 1); }

static void take_post(void) {
    while (sem_wait(posted)) CHECK(errno == EINTR);
}

static int post_after_input(void *unused) {
    await_input();
    post(0);
    return 0;
}

static void *reader(void *unused) {
    post_after_input(NULL);
    return unused;
}

/* Nothing may make this call fail. */
static void *poller(void *unused) {
    struct epoll_event event = {.events = EPOLLIN};
    int epoll = epoll_create1(0);
    OK(epoll_ctl(epoll, EPOLL_CTL_ADD, 0, &event));
    OK(epoll_ctl(epoll, EPOLL_CTL_ADD, eventfd(0, 0), &event));
    CHECK(epoll_wait(epoll, &event, 1, -1) == 1);
    bump(&is_over);
    post(0);
    return unused;
}

static void *brief_poller(void *unused) {
    struct epoll_event event;
    for (int epoll = epoll_create1(0); !peek(&is_over);) CHECK(epoll_wait(epoll, &event, 1, 1) == 0);
    return unused;
}

NOINLINE static void *compute(void *unused) {
    while (!__atomic_load_n(&is_over, __ATOMIC_RELAXED)) {}
    return unused;
}

static void *signal_waiter(void *set) {
    int signal;
    OK(sigwait(set, &signal));
    post(0);
    return NULL;
}

static void *idle(void *unused) {
    LOCK(&first);
    for (;;) OK(pthread_cond_wait(&changed, &first));
    return unused;
}

static void *queued(void *unused) {
    LOCK(&second);
    UNLOCK(&second);
    return unused;
}

/* Each thread starts the next and ends, so no thread is there at two looks. */
static void *relay(void *deadline) {
    sleep_ms(1);
    if (now_ms() > (long)deadline) post(0);
    else OK(pthread_detach(spawn(relay, deadline)));
    return NULL;
}

/* Two threads wake each other, so each look finds them in the same calls. */
static void *ping_pong(void *side) {
    LOCK(&first);
    for (long deadline = now_ms() + PAUSE_S * 1000; !is_over; step++) {
        while (!is_over && step % 2 != !!side) OK(pthread_cond_wait(&changed, &first));
        is_over = is_over || now_ms() > deadline;
        OK(pthread_cond_signal(&changed));
    }
    UNLOCK(&first);
    return NULL;
}

static void *release_for_main(void *unused) {
    await_input();
    UNLOCK(&first);
    return unused;
}

static void by_signal(void) {
    static sigset_t set;
    sigaddset(&set, SIGUSR1);
    char byte;
    if (is("sigwait")) {
        OK(pthread_sigmask(SIG_BLOCK, &set, NULL));
        spawn(signal_waiter, &set);
    } else {
        signal(SIGUSR1, is("self_pipe") ? write_to_self : post);
    }
    puts("ready");
    if (is("self_pipe")) CHECK(read(ends[0], &byte, 1) == 1);
    else take_post();
}

static void by_time(void) {
    struct itimerspec later = {.it_value.tv_sec = PAUSE_S};
    struct timespec deadline = in_ms(CLOCK_REALTIME, PAUSE_S * 1000);
    uint64_t count;
    if (is("alarm")) {
        signal(SIGALRM, post);
        alarm(PAUSE_S);
        take_post();
    } else if (is("timer_thread")) {
        struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_notify_function = post_for_timer};
        timer_t timer;
        OK(timer_create(CLOCK_MONOTONIC, &event, &timer));
        OK(timer_settime(timer, 0, &later, NULL));
        take_post();
    } else if (is("timerfd")) {
        struct pollfd polled[] = {{ends[0], POLLIN}, {timerfd_create(CLOCK_MONOTONIC, 0), POLLIN}};
        OK(timerfd_settime(polled[1].fd, 0, &later, NULL));
        CHECK(poll(polled, 2, -1) == 1);
    } else if (is("socket_timeout")) {
        struct timeval limit = {.tv_sec = PAUSE_S};
        OK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
        OK(setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit));
        CHECK(read(ends[0], &count, sizeof count) < 0 && errno == EAGAIN);
    } else if (is("timed_wait")) {
        CHECK(sem_timedwait(posted, &deadline) < 0 && errno == ETIMEDOUT);
    } else if (is("relay")) {
        OK(pthread_detach(spawn(relay, (void *)(now_ms() + PAUSE_S * 1000))));
        take_post();
    } else {
        pthread_t other = spawn(ping_pong, &step);
        ping_pong(NULL);
        join(other);
    }
}

/* The child passes the end of the input on. It stays in the background, with the input's descriptor. */
static void by_child(void) {
    static char stack[1 << 16];
    char byte;
    int is_shared = is("shared_semaphore"), lock = open("lock", O_RDWR | O_CREAT, 0600);
    if (is_shared) posted = shared_memory(sizeof *posted);
    OK(sem_init(posted, is_shared, 0));
    if (is("child_signal")) signal(SIGCHLD, post);
    OK(flock(lock, LOCK_EX));
    if (is("shared_address_space")) {
        CHECK(clone(post_after_input, stack + sizeof stack, CLONE_VM | SIGCHLD, NULL) > 0);
    } else if (!fork()) {
        await_input();
        if (is_shared) post(0);
        write_to_self(0);
        _exit(0);
    }
    close(lock);
    puts("ready");
    if (is("child_pipe")) CHECK(read(ends[0], &byte, 1) == 1);
    else if (is("child_lock")) OK(flock(open("lock", O_RDWR), LOCK_EX));
    else take_post();
}

/* A second run, with the argument "outsider", ends these waits. */
static void by_outsider(void) {
    int file = open("shared", O_RDWR | O_CREAT, 0600), fifo = (mkfifo("fifo", 0600), open("fifo", O_RDWR));
    char byte;
    OK(ftruncate(file, sizeof *posted));
    posted = mmap(NULL, sizeof *posted, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (is("outsider")) {
        post(0);
        CHECK(write(fifo, "", 1) == 1);
        return;
    }
    OK(sem_init(posted, 1, 0));
    puts("ready");
    if (is("fifo")) CHECK(read(fifo, &byte, 1) == 1);
    else take_post();
}

static void by_input(int count) {
    pthread_attr_t small;
    pthread_t thread;
    OK(pthread_attr_init(&small));
    OK(pthread_attr_setstacksize(&small, 1 << 17));
    for (int i = 0; i < count; i++) OK(pthread_create(&thread, &small, idle, NULL));
    if (is("handoff")) {
        LOCK(&first);
        spawn(release_for_main, NULL);
        puts("ready");
        LOCK(&first);
    } else if (is("input_under_lock")) {
        LOCK(&second);
        thread = spawn(queued, NULL);
        puts("ready");
        await_input();
        UNLOCK(&second);
        join(thread);
    } else {
        if (is("busy")) spawn(compute, NULL), spawn(brief_poller, NULL);
        spawn(is("input") ? reader : poller, NULL);
        puts("ready");
        take_post();
    }
}

int main(int argc, char **argv) {
    how = argv[2];
    setvbuf(stdout, NULL, _IONBF, 0);
    OK(sem_init(posted, 0, 0));
    OK(pipe(ends));
    if (MODE("signal")) by_signal();
    if (MODE("time")) puts("ready"), by_time();
    if (MODE("child")) by_child();
    if (MODE("outside")) by_outsider();
    if (MODE("input")) by_input(argc > 3 ? atoi(argv[3]) : 0);
    return done();
}
