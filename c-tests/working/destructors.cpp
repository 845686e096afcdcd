// Cancellation in a condition wait runs C++ destructors, and timed C++ calls time out.
#include "common.h"
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <thread>

static std::mutex mutex;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static int started, destroyed;

struct Witness {
    ~Witness() { destroyed++; }
};

static void *wait_for_ever(void *) {
    std::lock_guard<std::mutex> guard(mutex);
    Witness witness;
    bump(&started);
    for (;;) pthread_cond_wait(&never, mutex.native_handle());
}

int main() {
    using namespace std::chrono_literals;
    for (int round = 1; round <= 20; round++) {
        pthread_t thread = spawn(wait_for_ever, nullptr);
        await(&started, round);
        OK(pthread_cancel(thread));
        CHECK(join(thread) == PTHREAD_CANCELED && destroyed == round);
    }
    std::unique_lock<std::mutex> lock(mutex);
    CHECK(!std::condition_variable().wait_for(lock, 10ms, [] { return false; }));
    std::timed_mutex timed;
    std::lock_guard<std::timed_mutex> held(timed);
    std::thread([&] { CHECK(!timed.try_lock_for(10ms)); }).join();
    return done();
}
