// One function for each shape of C++. It is only analyzed, as shapes.c is. Its only cycle is that of `left` and `right`.
#include <condition_variable>
#include <functional>
#include <future>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <thread>

using Guard = std::lock_guard<std::mutex>;
using Unique = std::unique_lock<std::mutex>;
std::mutex a, b, c, after, left, right;
std::recursive_mutex again;
std::timed_mutex timed;
std::shared_mutex rates;
volatile int coin;
[[gnu::noinline]] void take(std::mutex &m) { Guard guard(m); }
[[gnu::noinline]] void may_throw() { if (coin) throw 1; }

void guards() {
    {
        Guard outer(a); /* expect a -> {again, b, rates (for reading), timed} */
        Unique inner(b);
        std::lock_guard twice(again);
        std::shared_lock reading(rates);
        std::unique_lock patient(timed, std::chrono::seconds(1));
    }
    take(after);
}

void unlock_and_relock() {
    Unique lock(a, std::defer_lock);
    take(after);
    lock.lock(); /* expect a -> {b} */
    take(b);
    lock.unlock();
    take(after);
    if (coin) lock.lock(); /* expect a -> {c} */
    take(c);
}

static Unique acquire() { return Unique(a, std::try_to_lock); }
static void pause(Unique &lock) { lock.unlock(), take(after), may_throw(), lock.lock(); }
void moved_and_lent() {
    {
        Unique first = acquire(); /* expect a -> {b} */
        if (!first) return;
        Unique second = std::move(first);
        take(b);
        pause(second);
        take(c);
    }
    take(after);
}

void adopted() {
    {
        a.lock(); /* expect a -> {b} */
        Guard guard(a, std::adopt_lock);
        take(b);
    }
    take(after);
}

void exceptions() {
    try {
        Guard guard(a); /* expect a -> {b} */
        try { may_throw(); } catch (int) { take(b); throw; }
    } catch (...) {
        take(after);
    }
}

std::mutex one, two;
std::recursive_mutex three;
void several() {
    { std::scoped_lock all(one, two); }
    { std::scoped_lock all(two, three, one); }
    {
        Unique x(two, std::defer_lock), y(one, std::defer_lock);
        std::lock(x, y);
    }
    take(after);
}

std::condition_variable changed;
std::condition_variable_any changed_too;
bool ready;
void waits() {
    {
        Unique lock(a); /* expect a -> {b} */
        changed.wait(lock, [] { return ready; });
        take(b);
        changed.wait_for(lock, std::chrono::seconds(1));
    }
    {
        std::unique_lock lock(again);
        changed_too.wait(lock);
    }
    take(after);
}

namespace own {
struct Mutex {
    void Lock() { mutex.lock(); }
    void Unlock() { mutex.unlock(); }
    std::mutex mutex;
};
struct Hold {
    explicit Hold(Mutex *mutex) : held(mutex) { held->Lock(); }
    ~Hold() { held->Unlock(); }
    Mutex *held;
};
struct Cache { long size; Mutex mutex; };
struct Log { std::mutex mutex; };
struct Store {
    Store();
    void put();
    Mutex mutex;
    std::unique_ptr<Cache> cache;
    std::shared_ptr<Log> log;
    std::function<void()> on_put, on_close;
};
Store::Store() : cache(std::make_unique<Cache>()), log(std::make_shared<Log>()) {
    on_put = [] { take(c); };
    on_close = [this] { Hold hold(&mutex); };
}
void Store::put() {
    {
        Hold outer(&mutex); /* expect own::Store.mutex -> {c, the own::Cache.mutex at [held+40]+8, the own::Log.mutex at [held+48]} */
        Hold inner(&cache->mutex);
        Guard last(log->mutex);
        on_put();
    }
    on_close();
}
}

struct Task { virtual void run() = 0; virtual void finish() { take(after); } virtual ~Task() = default; };
struct First : Task { void run() override { take(b); } };
struct Second : Task { void run() override { take(c); } };
void virtual_call(Task &task) {
    {
        Guard guard(a); /* expect a -> {b, c} */
        task.run();
    }
    task.finish();
}

void local_static() {
    static std::mutex mutex;
    Guard guard(mutex); /* expect local_static()::mutex -> {b} */
    take(b);
}

static void nest(std::mutex &outer, std::mutex &inner) { Guard first(outer), second(inner); }
int main() {
    std::unique_ptr<Task> task;
    if (coin) task = std::make_unique<First>();
    else task.reset(new Second);
    virtual_call(*task);
    (new own::Store)->put();
    Guard guard(a); /* expect a -> {} */
#if __cplusplus >= 202002L
    std::jthread thread(nest, std::ref(left), std::ref(right));
#endif
    auto future = std::async(std::launch::async, [] {
        Guard first(right); /* expect right -> {left} */
        take(left);
    });
}
