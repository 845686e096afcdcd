// The manual's sample program. A teller and an auditor take the same two mutexes in opposite orders.
// usage: bank [MILLISECONDS]. The auditor starts that much later, so `bank 1000` gets through by luck.
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <mutex>
#include <pthread.h>
#include <thread>

std::mutex accounts, journal;
int balance, entries;

// Stands for slow work, such as writing to a disk.
void work(int milliseconds) { std::this_thread::sleep_for(std::chrono::milliseconds(milliseconds)); }

void deposit(int amount) {
    pthread_setname_np(pthread_self(), "teller");
    std::lock_guard first(accounts);
    balance += amount;
    work(200);
    std::lock_guard second(journal);
    entries++;
}

void audit(int delay) {
    pthread_setname_np(pthread_self(), "auditor");
    work(delay);
    std::lock_guard first(journal);
    work(400);
    std::lock_guard second(accounts);
    if (balance != 100 * entries) std::abort();
}

int main(int argc, char **argv) {
    std::thread teller(deposit, 100);
    std::thread auditor(audit, argc > 1 ? std::atoi(argv[1]) : 0);
    teller.join();
    auditor.join();
    std::printf("closed with a balance of %d\n", balance);
}
