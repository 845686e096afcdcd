// usage: many_guards [PATH]. Six functions take two global mutexes in one order, and one takes them in the other.
#include "common.h"
#include <mutex>
#include <thread>

std::mutex cache, store;
static int arrived[6];

template <int N> NOINLINE void path() {
    std::lock_guard<std::mutex> first(cache);
    meet(&arrived[N], 2);
    std::lock_guard<std::mutex> second(store);
}

static void flush(int round) {
    std::lock_guard<std::mutex> first(store);
    meet(&arrived[round], 2);
    std::lock_guard<std::mutex> second(cache);
}

int main(int argc, char **argv) {
    void (*paths[])() = {path<0>, path<1>, path<2>, path<3>, path<4>, path<5>};
    for (int round = 0; round < 6; round++) {
        if (argc > 1 && atoi(argv[1]) != round) continue;
        std::thread other(paths[round]);
        flush(round);
        other.join();
    }
    return done();
}
