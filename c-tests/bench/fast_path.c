/* usage: fast_path PAIRS. scripts/fast-path.py traces the instructions of this program.
 * For each kind of lock, a second thread runs a loop of PAIRS locks and unlocks, and then one twice as long. It calls
 * mark() before, between and after the two. Prints the address of mark(), the bounds of its own code, and the kinds. */
#include "common.h"

extern char __executable_start[], etext[];

static MUTEX(mutex);
static pthread_mutex_t recursive;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_spinlock_t spin;
static long pairs;

#define FUNCTION __attribute__((noipa)) static void

FUNCTION mark(void) {}
FUNCTION mutex_pair(void) { LOCK(&mutex), UNLOCK(&mutex); }
FUNCTION recursive_pair(void) { LOCK(&recursive), UNLOCK(&recursive); }
FUNCTION read_pair(void) { OK(pthread_rwlock_rdlock(&rwlock)), OK(pthread_rwlock_unlock(&rwlock)); }
FUNCTION write_pair(void) { OK(pthread_rwlock_wrlock(&rwlock)), OK(pthread_rwlock_unlock(&rwlock)); }
FUNCTION spin_pair(void) { OK(pthread_spin_lock(&spin)), OK(pthread_spin_unlock(&spin)); }

static void loops(const char *kind, void (*pair)(void)) {
    puts(kind);
    /* A site's first call takes the slow path. */
    for (long i = 0; i < pairs; i++) pair();
    mark();
    for (long i = 0; i < pairs; i++) pair();
    mark();
    for (long i = 0; i < 2 * pairs; i++) pair();
    mark();
}

static void *every_kind(void *unused) {
    loops("Mutex", mutex_pair);
    loops("Recursive mutex", recursive_pair);
    loops("Read lock", read_pair);
    loops("Write lock", write_pair);
    loops("Spin lock", spin_pair);
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    pairs = atol(argv[1]);
    init_mutex(&recursive, PTHREAD_MUTEX_RECURSIVE, 0, 0, 0);
    OK(pthread_spin_init(&spin, 0));
    printf("%p %p %p\n", mark, __executable_start, etext);
    join(spawn(every_kind, NULL));
}
