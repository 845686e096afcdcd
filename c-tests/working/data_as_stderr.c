/* usage: data_as_stderr FILE [append]. The file becomes descriptor 2. A wait then gets suspected, and ends. */
#include "common.h"
#include <fcntl.h>

static MUTEX(semaphore);

static void *relock(void *unused) { return LOCK(&semaphore), LOCK(&semaphore), unused; }

int main(int argc, char **argv) {
    OK(close(2));
    CHECK(open(argv[1], O_WRONLY | O_CREAT | (argc > 2 ? O_APPEND : 0), 0600) == 2);
    CHECK(write(2, "first\n", 6) == 6);
    pthread_t waiter = spawn(relock, NULL);
    while (getchar() != EOF) {}
    UNLOCK(&semaphore);
    join(waiter);
    CHECK(write(2, "last\n", 5) == 5);
    return done();
}
