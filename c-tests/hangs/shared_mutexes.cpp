// Each thread reads one std::shared_mutex and then writes the other.
#include "common.h"
#include <mutex>
#include <shared_mutex>
#include <thread>

static std::shared_mutex tables[2];
static int arrived;

static void copy(int from) {
    std::shared_lock source(tables[from]);
    meet(&arrived, 2);
    std::unique_lock target(tables[1 - from]);
}

int main() {
    std::thread one(copy, 0), other(copy, 1);
    one.join();
    other.join();
    return done();
}
