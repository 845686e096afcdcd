// Hangs with the standard library's tools, on every schedule. The argument names one.
#include "common.h"
#include <condition_variable>
#include <future>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

std::mutex cache, state;
std::condition_variable ready;
static int step;

static int compute() {
    bump(&step);
    std::lock_guard<std::mutex> hold(cache); // wants cache
    return 1;
}

NOINLINE static int value() {
    static int once = compute(); // wants static
    return once;
}

int main(int, char **argv) {
    std::string how = argv[1];
    if (how == "future") {
        std::lock_guard<std::mutex> hold(cache);
        std::packaged_task<int()> task(compute);
        auto result = task.get_future();
        std::thread(std::move(task)).detach();
        CHECK(result.get() == 1); // awaits future
    }
    if (how == "static") {
        std::lock_guard<std::mutex> hold(cache);
        std::thread(value).detach();
        await(&step, 1);
        CHECK(value() == 1);
    }
    if (how == "promises") {
        std::promise<int> promises[3];
        std::vector<std::thread> ring;
        for (int i = 0; i < 3; i++) {
            ring.emplace_back([&, i] {
                int next = promises[(i + 1) % 3].get_future().get(); // awaits next
                promises[i].set_value(next);
            });
        }
        for (auto &thread : ring) thread.join();
    }
    if (how == "notified_early") {
        std::thread([] { ready.notify_one(); }).join();
        std::unique_lock<std::mutex> hold(state);
        ready.wait(hold); // awaits notice
        bump(&step);
    }
    return done();
}
