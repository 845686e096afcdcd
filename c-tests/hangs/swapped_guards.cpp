// usage: swapped_guards [once]. As swapped.c, with the standard library's guards.
#include "common.h"
#include <mutex>
#include <shared_mutex>
#include <thread>
#include <vector>

static bool is_once;

[[gnu::noipa]] static void pause_inside(int &arrived) {
    if (!is_once) meet(&arrived, 2);
}

struct Purse {
    int coins = 5;
    std::mutex mutex;

    [[gnu::noipa]] void pay(Purse &to, int &arrived) {
        std::lock_guard<std::mutex> first(mutex);
        pause_inside(arrived);
        std::unique_lock<std::mutex> second(to.mutex);
        coins--, to.coins++;
    }
};

struct Node {
    char name[3000] = {};
    std::mutex mutex;
    Node *parent = nullptr;

    [[gnu::noipa]] void set_parent(Node *node) {
        std::lock_guard<std::mutex> guard(mutex);
        parent = node;
    }

    [[gnu::noipa]] void pay(Node &child, int &arrived) {
        std::lock_guard<std::mutex> guard(mutex);
        pause_inside(arrived);
        child.set_parent(this);
    }
};

struct Table {
    std::shared_timed_mutex mutex;

    [[gnu::noipa]] void pay(Table &source, int &arrived) {
        std::unique_lock<std::shared_timed_mutex> writing(mutex);
        pause_inside(arrived);
        std::shared_lock<std::shared_timed_mutex> reading(source.mutex);
    }
};

template <class T> static void start(std::vector<std::thread> &threads, T *one, T *other) {
    int *arrived = new int();
    threads.emplace_back([=] { one->pay(*other, *arrived); });
    if (!is_once) threads.emplace_back([=] { other->pay(*one, *arrived); });
}

int main(int argc, char **argv) {
    is_once = MODE("once");
    static Table global;
    std::vector<std::thread> threads;
    start(threads, new Purse, new Purse);
    start(threads, new Node, new Node);
    start(threads, &global, new Table);
    for (auto &thread : threads) thread.join();
    return done();
}
