// usage: inversions guards|wait|virtual|function|throw|scoped. Two threads deadlock in that way.
#include "common.h"
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>

using Guard = std::lock_guard<std::mutex>;
static int arrived;

struct Account { long balance = 0; std::mutex mutex; };
struct Ledger { std::mutex mutex; std::condition_variable changed; bool is_ready = false; };
struct Listener { virtual void notify() = 0; virtual ~Listener() = default; };
struct Auditor : Listener {
    explicit Auditor(std::shared_ptr<Ledger> ledger);
    void notify() override { Guard guard(ledger->mutex); }
    std::shared_ptr<Ledger> ledger;
};
Auditor::Auditor(std::shared_ptr<Ledger> ledger) : ledger(std::move(ledger)) {}

static void transfer(Account &from, Account &to) {
    std::unique_lock<std::mutex> first(from.mutex);
    meet(&arrived, 2);
    Guard second(to.mutex);
}

NOINLINE static void refuse() { throw 1; }

int main(int argc, char **argv) {
    auto one = std::make_unique<Account>(), other = std::make_unique<Account>();
    auto ledger = std::make_shared<Ledger>();
    std::unique_ptr<Listener> listener = std::make_unique<Auditor>(ledger);
    std::function<void()> callback = [ledger] { Guard guard(ledger->mutex); };
    std::thread first([&] {
        if (MODE("guards")) return transfer(*one, *other);
        if (MODE("wait")) {
            // The wait takes the ledger back, and that acquisition is the one to hold up.
            std::unique_lock<std::mutex> lock(ledger->mutex);
            bump(&arrived);
            ledger->changed.wait(lock, [&] { return ledger->is_ready; });
            meet(&arrived, 3);
            Guard guard(one->mutex);
        } else {
            Guard guard(ledger->mutex);
            meet(&arrived, 2);
            Guard inner(one->mutex);
        }
    });
    std::thread second([&] {
        if (MODE("guards")) return transfer(*other, *one);
        if (MODE("wait")) {
            await(&arrived, 1);
            { Guard guard(ledger->mutex); ledger->is_ready = true; }
            ledger->changed.notify_all();
            await(&arrived, 2);
            Guard guard(one->mutex);
            bump(&arrived);
            Guard inner(ledger->mutex);
        } else if (MODE("scoped")) {
            std::scoped_lock both(other->mutex, one->mutex);
            meet(&arrived, 2);
            Guard inner(ledger->mutex);
        } else {
            Guard guard(one->mutex);
            meet(&arrived, 2);
            if (MODE("virtual")) listener->notify();
            if (MODE("function")) callback();
            try {
                if (MODE("throw")) refuse();
            } catch (int) {
                Guard inner(ledger->mutex);
            }
        }
    });
    first.join();
    second.join();
    return done();
}
