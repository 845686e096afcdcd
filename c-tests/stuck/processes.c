/* Hangs between a process and its child, on every schedule. The argument names one. */
#include "common.h"
#include <fcntl.h>
#include <semaphore.h>
#include <sys/file.h>

static struct {
    pthread_mutex_t locks[2];
    sem_t posted;
    int step;
} *shared;
static const char *how;

static int is(const char *name) { return strcmp(how, name) == 0; }

static void take(int which) {
    struct flock whole = {.l_type = F_WRLCK};
    int file = open(which ? "second.lock" : "first.lock", O_RDWR | O_CREAT, 0600);
    if (is("mutex") || is("robust")) LOCK(&shared->locks[which]); /* takes mutex */
    if (is("flock")) OK(flock(file, LOCK_EX)); /* takes flock */
    if (is("ofd")) OK(fcntl(file, F_OFD_SETLKW, &whole)); /* takes ofd */
}

int main(int argc, char **argv) {
    struct flock whole = {.l_type = F_WRLCK};
    int output[2], file = open("record.lock", O_RDWR | O_CREAT, 0600);
    char bytes[4096] = {0};
    how = argv[1];
    shared = shared_memory(sizeof *shared);
    for (int i = 0; i < 2; i++) init_mutex(&shared->locks[i], PTHREAD_MUTEX_NORMAL, is("robust"), PTHREAD_PRIO_NONE, 1);
    OK(sem_init(&shared->posted, 1, 0));
    OK(pipe(output));
    if (is("record")) OK(fcntl(file, F_SETLKW, &whole));

    pid_t child = fork();
    if (is("orphan")) {
        /* The middle process ends at once, and the first one stays until its input ends. */
        if (child) return read(0, bytes, 1) < 0;
        if (fork()) _exit(0);
    }
    if (!child) {
        sem_t private;
        OK(sem_init(&private, 0, 0));
        if (is("orphan") || is("child")) OK(sem_wait(&private)); /* waits alone */
        if (is("semaphore")) OK(sem_wait(&shared->posted)); /* awaits post */
        if (is("record")) OK(fcntl(file, F_SETLKW, &whole)); /* takes record */
        while (is("unread")) CHECK(write(output[1], bytes, sizeof bytes) > 0); /* awaits room */
    }
    if (is("mutex") || is("robust") || is("flock") || is("ofd")) {
        take(!child);
        bump(&shared->step);
        await(&shared->step, 2);
        take(!!child);
    }
    printf("the child's status is %d\n", status_of(child));
    return done();
}
