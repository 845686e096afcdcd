/* usage: footprint THREADS [work]. Prints the page faults before main, and then the resident and the anonymous KiB
   while that many threads are alive and have locked. With `work` it also does what most threaded programs do. */
#include "common.h"
#include <semaphore.h>
#include <sys/resource.h>

static MUTEX(mutex);
static MUTEX(inner);
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int arrived, may_leave;

static void *live(void *unused) {
    LOCK(&mutex);
    arrived++;
    OK(pthread_cond_broadcast(&changed));
    while (!may_leave) OK(pthread_cond_wait(&changed, &mutex));
    UNLOCK(&mutex);
    return unused;
}

static void nothing(void) {}

static void work(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    struct timespec soon = in_ms(CLOCK_REALTIME, 1);
    sem_t semaphore;
    OK(pthread_once(&once, nothing));
    OK(sem_init(&semaphore, 0, 0) || sem_post(&semaphore) || sem_wait(&semaphore));
    OK(pthread_rwlock_rdlock(&rwlock) || pthread_rwlock_unlock(&rwlock));
    OK(pthread_rwlock_wrlock(&rwlock) || pthread_rwlock_unlock(&rwlock));
    OK(pthread_mutex_trylock(&inner));
    LOCK(&mutex);
    pthread_t blocked = spawn(live, NULL);
    sleep_ms(100);
    UNLOCK(&inner);
    pthread_cond_timedwait(&changed, &mutex, &soon);
    UNLOCK(&mutex);
    join(blocked);
    pid_t child = fork();
    if (!child) _exit(0);
    OK(status_of(child));
}

int main(int argc, char **argv) {
    struct rusage usage;
    OK(getrusage(RUSAGE_SELF, &usage));
    int count = atoi(argv[1]);
    pthread_t threads[count];
    for (int i = 0; i < count; i++) threads[i] = spawn(live, NULL);
    LOCK(&mutex);
    while (arrived < count) OK(pthread_cond_wait(&changed, &mutex));

    char line[256];
    FILE *summary = fopen("/proc/self/smaps_rollup", "r");
    printf("%ld", usage.ru_minflt + usage.ru_majflt);
    while (summary && fgets(line, sizeof line, summary)) {
        if (!strncmp(line, "Rss:", 4) || !strncmp(line, "Anonymous:", 10)) printf(" %ld", atol(strchr(line, ':') + 1));
    }
    may_leave = 1;
    OK(pthread_cond_broadcast(&changed));
    UNLOCK(&mutex);
    for (int i = 0; i < count; i++) join(threads[i]);
    if (argc > 2) work();
}
