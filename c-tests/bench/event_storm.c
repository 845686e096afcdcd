/* A trace of the shape of the largest in "Scalable Race Detection for Android Applications".
 * usage: event_storm EVENTS. One thread plays a looper. Each event makes a hundred accesses, mostly to memory of
 * its own activity, posts messages of all kinds and invokes callbacks. */
#include "common.h"
#include <dimmunix.h>

enum { ACTIVITIES = 200, FIELDS = 2000, MOST_WAITING = 4096 };

struct message {
    long due;
    int activity, order;
} waiting[MOST_WAITING], *names;

static long fields[ACTIVITIES][FIELDS], common[FIELDS];
static int count, posted, loop;
static unsigned seed = 1;
static int below(int limit) { return rand_r(&seed) % limit; }

static void post(long now, int activity, unsigned kind) {
    long delay = kind == DIMMUNIX_DELAYED && below(4) == 0 ? 16 << below(5) : 0;
    long due = kind == DIMMUNIX_FRONT ? -posted : kind == DIMMUNIX_IDLE ? now + 300 : now + delay + (kind == DIMMUNIX_AT_TIME) * below(500);
    waiting[count++] = (struct message){due, activity, posted};
    dimmunix_enqueue(&loop, names + posted++, kind, delay);
}

/* The looper's own accesses are no part of the shape. */
__attribute__((no_sanitize_thread)) static struct message next(void) {
    int first = 0;
    for (int i = 1; i < count; i++)
        if (waiting[i].due < waiting[first].due || (waiting[i].due == waiting[first].due && waiting[i].order < waiting[first].order)) first = i;
    struct message message = waiting[first];
    waiting[first] = waiting[--count];
    return message;
}

static NOINLINE long work(long *own) {
    long sum = 0;
    for (int i = 0, at = below(FIELDS); i < 80; i++) sum += own[(at + i * 7) % FIELDS];
    for (int i = 0, at = below(FIELDS); i < 8; i++) sum += common[(at + i) % FIELDS];
    for (int i = 0; i < 4; i++) own[below(FIELDS)] = sum + posted;
    return sum;
}

int main(int argc, char **argv) {
    int events = atoi(argv[1]);
    names = calloc(2 * events + MOST_WAITING, sizeof *names);
    for (long now = 0; now < events; now++) {
        /* Sources outside the program start new chains. */
        if (count == 0 || below(100) < 15) post(now, below(ACTIVITIES), below(5) < 3 ? DIMMUNIX_AT_TIME : below(2) ? DIMMUNIX_INPUT : DIMMUNIX_DISPLAY);
        struct message message = next();
        dimmunix_begin(names + message.order);
        work(fields[message.activity]);
        for (int i = 0; i < 2 + (below(3) == 0); i++) {
            dimmunix_register(names + message.order);
            dimmunix_invoke(below(20) ? names + message.order : names + below(posted), 0);
        }
        for (int i = 0, children = count > 100 ? 0 : below(100) < 85; i < children; i++) {
            int roll = below(100);
            post(now, message.activity, roll < 88 ? DIMMUNIX_DELAYED : roll < 93 ? DIMMUNIX_FRONT : roll < 97 ? DIMMUNIX_IDLE : DIMMUNIX_AT_TIME);
        }
        dimmunix_end(names + message.order);
    }
    return done();
}
