// usage: library_locks KIND [ordered]. An inversion of two locks that a library implements itself. With `ordered`,
// four threads take them in one order many times.
#include "common.h"
#include <QMutex>
#include <QReadWriteLock>
#include <absl/synchronization/mutex.h>
#include <glib.h>
#include <omp.h>
#include <thread>

GMutex g_mutexes[2];
GRecMutex g_modules;
omp_lock_t omp_locks[2];
QMutex q_mutexes[2];
QReadWriteLock q_rwlocks[2];
absl::Mutex absl_mutexes[2];
static int arrived, is_ordered;
static long total;

// `with(index, body)` runs the body under that lock.
template <class With> static void nest(With with) {
    auto ordered = [&] {
        for (int i = 0; i < 20000; i++) with(0, [&] { with(1, [] { total++; }); });
    };
    if (is_ordered) {
        std::thread threads[] = {std::thread(ordered), std::thread(ordered), std::thread(ordered)};
        ordered();
        for (auto &thread : threads) thread.join();
        return CHECK(total == 80000);
    }
    std::thread other([&] { with(0, [&] { meet(&arrived, 2), with(1, [] {}); }); });
    with(1, [&] { meet(&arrived, 2), with(0, [] {}); });
    other.join();
}

#define KIND(name, lock, unlock) \
    if (MODE(name)) nest([](int i, auto body) { lock, body(), unlock; })

// The first is an initializer, and the second a mutex.
template <class Begin> static void initialize(Begin once) {
    nest([&](int i, auto body) {
        if (i == 0) return once(body);
        g_rec_mutex_lock(&g_modules), body(), g_rec_mutex_unlock(&g_modules);
    });
}

int main(int argc, char **argv) {
    static gsize type;
    static GOnce once = G_ONCE_INIT;
    is_ordered = argc > 2;
    // A debug build of Abseil would abort at the inversion.
    absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
    for (auto &lock : omp_locks) omp_init_lock(&lock);
    KIND("GMutex", g_mutex_lock(&g_mutexes[i]), g_mutex_unlock(&g_mutexes[i]));
    KIND("omp_lock", omp_set_lock(&omp_locks[i]), omp_unset_lock(&omp_locks[i]));
    KIND("QMutex", q_mutexes[i].lock(), q_mutexes[i].unlock());
    KIND("QReadWriteLock", q_rwlocks[i].lockForWrite(), q_rwlocks[i].unlock());
    KIND("absl::Mutex", absl_mutexes[i].Lock(), absl_mutexes[i].Unlock());
    if (MODE("omp_critical")) {
        nest([](int i, auto body) {
            if (i == 0) {
#pragma omp critical(input)
                body();
            } else {
#pragma omp critical(output)
                body();
            }
        });
    }
    if (MODE("g_once_init")) {
        initialize([](auto body) {
            if (g_once_init_enter(&type)) body(), g_once_init_leave(&type, 1);
        });
    }
    if (MODE("g_once")) {
        initialize([](auto body) {
            auto run = [](gpointer data) { return (*(decltype(body) *)data)(), data; };
            g_once(&once, run, &body);
        });
    }
    return done();
}
