/* usage: handed_over HOW. What looks like a hang ends soon, by something other than the lock's owner. */
#include "common.h"
#include <setjmp.h>

static MUTEX(mutex);
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_t worker;
static sigjmp_buf escape;
static int reading, tid;

static void unlock(void *unused) { UNLOCK(&mutex); }
static void unlock_on_signal(int signal) { UNLOCK(&mutex); }
static void jump_on_signal(int signal) { siglongjmp(escape, 1); }
static void *take(void *unused) { return note_tid(&tid), LOCK(&mutex), unused; }
static void *pass(void *unused) { return LOCK(&mutex), UNLOCK(&mutex), unused; }
static void *release_reader(void *unused) { return sleep_ms(300), OK(pthread_rwlock_unlock(&table)), unused; }

static void expect_signal_from_child(int number) {
    signal(number, unlock_on_signal);
    if (fork() == 0) sleep_ms(300), _exit(kill(getppid(), number));
}

static void *read_twice(void *unused) {
    OK(pthread_rwlock_rdlock(&table) || pthread_rwlock_rdlock(&table));
    bump(&reading);
    sleep_ms(300);
    OK(pthread_rwlock_unlock(&table) || pthread_rwlock_unlock(&table));
    return unused;
}

static void *join_under_lock(void *unused) {
    LOCK(&mutex);
#ifndef __ANDROID__
    pthread_cleanup_push(unlock, NULL);
    join(worker = spawn(pass, NULL));
    pthread_cleanup_pop(1);
#endif
    return unused;
}

static void *exit_holding(void *unused) {
    LOCK(&mutex);
    worker = spawn(take, NULL);
    await_sleep(&tid);
    return unused;
}

int main(int argc, char **argv) {
    if (MODE("signal") || MODE("sent-alarm")) {
        expect_signal_from_child(MODE("signal") ? SIGTERM : SIGALRM);
        LOCK(&mutex);
        LOCK(&mutex);
    } else if (MODE("signal-after-exit")) {
        expect_signal_from_child(SIGUSR1);
        join(spawn(take, NULL));
        LOCK(&mutex);
    } else if (MODE("joiner-unlocks")) {
        long start = now_ms();
        join(spawn(exit_holding, NULL));
        CHECK(now_ms() - start < 4000);
        unlock(NULL);
        join(worker);
    } else if (MODE("reader-released")) {
        OK(pthread_rwlock_rdlock(&table));
        spawn(release_reader, NULL);
        OK(pthread_rwlock_wrlock(&table));
    } else if (MODE("reader-initialized") || MODE("reader-overwritten")) {
        OK(pthread_rwlock_rdlock(&table));
        if (MODE("reader-initialized")) OK(pthread_rwlock_init(&table, NULL));
        else memset(&table, 0, sizeof table);
        spawn(read_twice, NULL);
        await(&reading, 1);
        OK(pthread_rwlock_wrlock(&table));
    } else if (MODE("join-cancelled")) {
#ifndef __ANDROID__
        pthread_t joiner = spawn(join_under_lock, NULL);
        sleep_ms(300);
        OK(pthread_cancel(joiner));
        join(joiner);
        join(worker);
#else
        (void)join_under_lock;
#endif
    } else {
        /* The handler unlocks, or jumps out of the join. */
        signal(SIGALRM, MODE("join-alarm") ? unlock_on_signal : jump_on_signal);
        LOCK(&mutex);
        worker = spawn(pass, NULL);
        alarm(1);
        if (sigsetjmp(escape, 1)) UNLOCK(&mutex);
        else join(worker);
    }
    return done();
}
