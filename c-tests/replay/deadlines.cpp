// Timed calls whose callers ask the clock how they ended. With OTHERWISE set, the timing is the opposite.
#include "common.h"
#include <condition_variable>
#include <mutex>
#include <semaphore.h>
#include <thread>

template <class Clock> static void wait_for_signal(const char *name, long limit_ms, long before_ms, long after_ms) {
    std::mutex mutex;
    std::condition_variable condition;
    std::unique_lock<std::mutex> held(mutex);
    std::thread other([&] {
        sleep_ms(before_ms);
        std::lock_guard<std::mutex> guard(mutex);
        condition.notify_one();
        sleep_ms(after_ms);
    });
    auto status = condition.wait_until(held, Clock::now() + std::chrono::milliseconds(limit_ms));
    held.unlock();
    other.join();
    printf("%s: %s\n", name, status == std::cv_status::timeout ? "timeout" : "woken");
}

template <class Call> static void time_out(const char *name, clockid_t clock, Call call) {
    timespec deadline = in_ms(clock, 100);
    call(&deadline);
    timespec now = in_ms(clock, 0);
    bool is_over = std::make_pair(now.tv_sec, now.tv_nsec) >= std::make_pair(deadline.tv_sec, deadline.tv_nsec);
    printf("%s: %s\n", name, is_over ? "timeout" : "early");
}

static sem_t semaphore;
static MUTEX(mutex);

int main() {
    bool otherwise = getenv("OTHERWISE");
    wait_for_signal<std::chrono::steady_clock>("steady", 2000, otherwise ? 2200 : 0, 0);
    wait_for_signal<std::chrono::system_clock>("system", 2000, otherwise ? 2200 : 0, 0);
    wait_for_signal<std::chrono::steady_clock>("unsignalled", 200, otherwise ? 0 : 600, 0);
    wait_for_signal<std::chrono::steady_clock>("late", 1000, 0, otherwise ? 0 : 1200);

    pthread_condattr_t attributes;
    pthread_cond_t monotonic;
    OK(pthread_condattr_init(&attributes) || pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC));
    OK(pthread_cond_init(&monotonic, &attributes) || sem_init(&semaphore, 0, 0));
    pthread_t waiter = spawn([](void *) -> void * { return sem_wait(&semaphore), nullptr; }, nullptr);
    LOCK(&mutex);
    time_out("condition", CLOCK_MONOTONIC, [&](timespec *t) { pthread_cond_timedwait(&monotonic, &mutex, t); });
    time_out("mutex", CLOCK_REALTIME, [](timespec *t) { pthread_mutex_timedlock(&mutex, t); });
    time_out("semaphore", CLOCK_REALTIME, [](timespec *t) { sem_timedwait(&semaphore, t); });
    time_out("join", CLOCK_REALTIME, [&](timespec *t) { pthread_timedjoin_np(waiter, nullptr, t); });
    time_out("clockjoin", CLOCK_MONOTONIC, [&](timespec *t) { pthread_clockjoin_np(waiter, nullptr, CLOCK_MONOTONIC, t); });
    UNLOCK(&mutex);
    OK(sem_post(&semaphore));
    join(waiter);
    return done();
}
