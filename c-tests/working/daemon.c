/* A daemon closes every descriptor and opens its own. Nothing else may be opened or written. */
#include "common.h"
#include <fcntl.h>
#include <sys/stat.h>

static MUTEX(mutex);

static void *hold(void *unused) {
    LOCK(&mutex);
    sleep_ms(60);
    UNLOCK(&mutex);
    return unused;
}

int main(void) {
    pid_t child = fork();
    if (child == 0) {
        struct stat file;
        CHECK(setsid() > 0 && chdir("/") == 0);
        for (int descriptor = 0; descriptor < 1024; descriptor++) close(descriptor);
        for (int descriptor = 0; descriptor < 8; descriptor++) CHECK(memfd_create("data", 0) == descriptor);
        run_many(hold, 3, NULL);
        for (int descriptor = 0; descriptor < 8; descriptor++) CHECK(fstat(descriptor, &file) == 0 && file.st_size == 0);
        CHECK(open("/dev/null", O_RDONLY) == 8);
        exit(0);
    }
    CHECK(status_of(child) == 0);
    return done();
}
