// Threads race to initialize local statics, whose initializers lock, create a thread and throw.
#include "common.h"
#include <mutex>
#include <random>
#include <string>
#include <thread>

static std::mutex mutex;
static std::string story;
static bool reaches_extra;

static int note(char letter) {
    std::lock_guard<std::mutex> guard(mutex);
    story += letter;
    return story.size();
}

static int with_thread(char letter) {
    std::thread(note, letter).join();
    return 0;
}

static int failing_twice(char letter) {
    static int attempts;
    note(letter);
    if (++attempts < 3) throw attempts;
    return 0;
}

static void *run(void *number) {
    char letter = 'a' + (intptr_t)number;
    usleep(std::random_device()() % 500);
    if (reaches_extra) {
        [[maybe_unused]] static pid_t extra = getpid();
    }
    [[maybe_unused]] static int locking = note(letter), threaded = with_thread(letter);
    try {
        [[maybe_unused]] static int failing = failing_twice(letter);
    } catch (int) {
        note('!');
    }
    note(toupper(letter));
    return nullptr;
}

int main(int argc, char **argv) {
    reaches_extra = MODE("extra");
    run_many(run, 6, nullptr);
    puts(story.c_str());
}
