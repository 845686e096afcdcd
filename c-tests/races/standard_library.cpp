// What the C++ library does is no race. With an argument, two events append to one vector.
#include <atomic>
#include <condition_variable>
#include <cstdio>
#include <deque>
#include <dimmunix.h>
#include <future>
#include <memory>
#include <string>
#include <thread>
#include <vector>

namespace shop {
std::vector<std::string> basket;
}

struct Shape {
    virtual ~Shape() = default;
    virtual int sides() const = 0;
};

struct Square : Shape {
    int sides() const override { return 4; }
};

static const std::string &greeting() {
    static const std::string text(40, 'x');
    return text;
}

int main(int argc, char **) {
    std::shared_ptr<Shape> shape = std::make_shared<Square>();
    char messages[2];
    for (char &message : messages) dimmunix_enqueue(messages, &message, DIMMUNIX_AT_TIME, 0);
    for (char &message : messages) {
        dimmunix_begin(&message);
        std::shared_ptr<Shape> copy = shape;
        if (greeting().size() == 40 && argc > 1) shop::basket.push_back("apples");
        dimmunix_end(&message);
    }

    std::mutex lock;
    std::condition_variable filled;
    std::deque<std::unique_ptr<std::string>> queue;
    std::atomic<long> total{0};
    std::vector<std::thread> threads;
    for (int i = 0; i < 3; i++)
        threads.emplace_back([&, shape] {
            for (int taken = 0; taken < 50; taken++) {
                std::unique_lock<std::mutex> held(lock);
                filled.wait(held, [&] { return !queue.empty(); });
                auto item = std::move(queue.front());
                queue.pop_front();
                held.unlock();
                total += item->size() + shape->sides();
            }
        });
    shape.reset();
    for (int i = 0; i < 150; i++) {
        auto item = std::async(std::launch::async, [] { return std::make_unique<std::string>(greeting()); }).get();
        std::lock_guard<std::mutex> held(lock);
        queue.push_back(std::move(item));
        filled.notify_one();
    }
    for (auto &thread : threads) thread.join();
    try {
        throw std::string("done");
    } catch (const std::string &word) {
        return total != 150 * 44 || puts(word.c_str()) < 0;
    }
}
