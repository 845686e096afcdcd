// Initializers that throw, nest, are cancelled and are raced for, with and without a lock held.
#include "common.h"
#include <mutex>
#include <thread>
#include <vector>

static std::mutex state;
static int attempts, inner_runs, cancelled_runs;
static pthread_once_t cancelled = PTHREAD_ONCE_INIT, inner = PTHREAD_ONCE_INIT;

static int fails_twice() {
    sleep_ms(5);
    if (bump(&attempts) % 3) throw 1;
    OK(pthread_once(&inner, [] { inner_runs++; }));
    return 7;
}

template <class Use> static void race(Use use) {
    std::vector<std::thread> threads;
    int failures = 0;
    for (int i = 0; i < 8; i++) {
        threads.emplace_back([&, i] {
            for (bool is_done = false; !is_done;) {
                std::unique_lock<std::mutex> held(state, std::defer_lock);
                if (i % 2) held.lock();
                try {
                    use(), is_done = true;
                } catch (int) {
                    bump(&failures);
                }
            }
        });
    }
    for (auto &thread : threads) thread.join();
    CHECK(failures == 2);
}

static void *initializes(void *unused) {
    OK(pthread_once(&cancelled, [] {
        if (bump(&cancelled_runs) == 1) pause();
    }));
    return unused;
}

int main() {
    std::once_flag flag;
    race([&] { std::call_once(flag, fails_twice); });
    race([] {
        static int value = fails_twice();
        CHECK(value == 7);
    });
    pthread_t first = spawn(initializes, NULL);
    await(&cancelled_runs, 1);
    pthread_t second = spawn(initializes, NULL);
    OK(pthread_cancel(first));
    CHECK(join(first) == PTHREAD_CANCELED && !join(second) && cancelled_runs == 2 && inner_runs == 1);
    return done();
}
