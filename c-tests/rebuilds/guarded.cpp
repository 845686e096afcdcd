// The same inversion as ledger.c, through std::lock_guard and std::thread.
#include "common.h"
#include <cassert>
#include <mutex>
#include <thread>

/* above */
static std::mutex ledger, journal;
static int arrived;
int entries;

NOINLINE void post() {
    /* first */
    std::lock_guard<std::mutex> first(ledger);
    meet(&arrived, 2);
    std::lock_guard<std::mutex> second(journal);
    assert(entries >= 0);
}

NOINLINE void audit() {
    std::lock_guard<std::mutex> first(journal);
    meet(&arrived, 2);
    std::lock_guard<std::mutex> second(ledger);
    assert(entries >= 0);
}

int main() {
    std::thread one(post), other(audit);
    one.join();
    other.join();
    return done();
}
