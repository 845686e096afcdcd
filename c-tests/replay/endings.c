/* Two threads take turns on a lock, and then the program does what its argument says. */
#include "common.h"

static MUTEX(first);
static MUTEX(second);
static long rounds = 200, order;
static int stalls;

static void *work(void *id) {
    if (stalls && id) pause();
    for (long i = 0; i < rounds; i++) {
        LOCK(&first);
        order = order * 3 % 1000003 + (intptr_t)id;
        UNLOCK(&first);
    }
    return NULL;
}

static void touch(pthread_mutex_t *mutex) {
    LOCK(mutex);
    UNLOCK(mutex);
}

static void touch_second(void) { touch(&second); }

/* Under another library's fork handler a child locks before ours has run. */
static void early(void) { pthread_atfork(NULL, NULL, touch_second); }
__attribute__((section(".preinit_array"), used)) static void (*run_early)(void) = early;

static int flag;

/* Which of two threads comes first is not in the trace, since they share no lock. */
static void *apart(void *id) {
    int is_first = (id != NULL) == (getenv("SWAP") != NULL);
    if (!is_first) await(&flag, 1);
    touch(id ? &first : &second);
    bump(&flag);
    return NULL;
}

static int value;

/* Fails only if the other thread gets in between the two sections. */
static void *check_then_act(void *id) {
    if (id) usleep(300);
    LOCK(&first);
    int seen = value;
    UNLOCK(&first);
    LOCK(&first);
    value = seen + 1;
    UNLOCK(&first);
    return NULL;
}

int main(int argc, char **argv) {
    char keys[100];
    if (argc > 2) rounds = atol(argv[2]);
    stalls = MODE("stall");
    run_many(MODE("apart") ? apart : MODE("flaky") ? check_then_act : work, 2, NULL);
    printf("%ld\n", order);
    fflush(stdout);
    if (MODE("flaky")) return value == 2 ? done() : 3;
    if (MODE("crash")) abort();
    if (MODE("quit")) _exit(0);
    if (MODE("keys"))
        for (ssize_t length; (length = read(0, keys, sizeof keys)) > 0; touch(&first)) printf("[%.*s]", (int)length, keys), fflush(stdout);
    if (MODE("lines"))
        while (fgets(keys, sizeof keys, stdin)) fputs(keys, stdout), touch(&first);
    if (MODE("children")) {
        pid_t child = fork();
        if (child == 0) run_many(work, 2, NULL), exit(0);
        OK(status_of(child));
        if ((child = fork()) == 0) execl(argv[0], argv[0], "quiet", NULL), _exit(1);
        OK(status_of(child));
    }
    if (MODE("try")) OK(pthread_mutex_trylock(&first));
    touch(MODE("other") ? &second : &first);
    if (MODE("memory")) printf("%ld KiB\n", resident_kib());
    return done();
}
