// usage: initializers pthread_once|call_once|static. An initializer needs a mutex whose holder waits for it.
#include "common.h"
#include <mutex>
#include <thread>

std::mutex registry;
pthread_once_t control = PTHREAD_ONCE_INIT;
std::once_flag flag;
static int begun, locked, runs;

static void initialize() {
    bump(&begun);
    meet(&locked, 2);
    std::lock_guard<std::mutex> inside(registry);
    runs++;
}

NOINLINE static void use(int argc, char **argv) {
    if (MODE("pthread_once")) OK(pthread_once(&control, initialize));
    if (MODE("call_once")) std::call_once(flag, initialize);
    if (MODE("static")) {
        static int table = (initialize(), 7);
        CHECK(table == 7);
    }
    CHECK(runs == 1);
}

int main(int argc, char **argv) {
    std::thread first(use, argc, argv);
    await(&begun, 1);
    {
        std::lock_guard<std::mutex> outside(registry);
        bump(&locked);
        use(argc, argv);
    }
    first.join();
    return done();
}
