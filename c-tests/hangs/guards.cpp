// An inversion through std::lock_guard. Then four bystanders use it, and the program prints whether they
// were all inside at once.
#include "common.h"
#include <mutex>
#include <thread>
#include <vector>

namespace shop {
std::mutex stock, orders;
}
static int arrived, gathered, together;

static void sell() {
    std::lock_guard<std::mutex> first(shop::stock);
    meet(&arrived, 2);
    std::lock_guard<std::mutex> second(shop::orders);
}

static void refund() {
    std::unique_lock<std::mutex> first(shop::orders);
    meet(&arrived, 2);
    std::unique_lock<std::mutex> second(shop::stock);
}

int main() {
    std::thread one(sell), other(refund);
    one.join();
    other.join();
    std::vector<std::thread> bystanders;
    for (int i = 0; i < 4; i++) {
        bystanders.emplace_back([] {
            std::mutex own;
            std::lock_guard<std::mutex> guard(own);
            if (meet(&gathered, 4)) bump(&together);
        });
    }
    for (auto &thread : bystanders) thread.join();
    puts(together == 4 ? "together" : "apart");
    return done();
}
