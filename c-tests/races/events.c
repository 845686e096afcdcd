/* Two unordered events, and what is said of them. Without an argument it lists the cases with their verdicts. */
#include "common.h"
#include <dimmunix.h>

int variable, flag, scratch, result;
char text[32];
void *table;
static int loop;

static NOINLINE void keep(void *pointer) { __asm__ volatile("" : : "r"(pointer) : "memory"); }

static void plain(int side) { variable = side; }
static void counting(int side) { variable++; }
static void same_value(int side) { variable = 7; }
static void copying(int side) { memcpy(text, side ? "second title" : "first title", 12 + side); }
static void logical(int side) { side ? dimmunix_read("<b>settings\033[1m") : dimmunix_write("<b>settings\033[1m"); }
static void neighbours(int side) { text[side] = 1; }

static void lazy(int side) {
    if (!table) table = calloc(1, 8), *(long *)table = 5;
    CHECK(*(long *)table == 5);
}

static void local_reads(int side) {
    scratch = side;
    keep(&scratch);
    CHECK(scratch == side);
}

static void commuting(int side) {
    dimmunix_commutative_begin();
    variable += 2;
    dimmunix_commutative_end();
}

static NOINLINE void guarded(int side) {
    if (!side) variable = 1, flag = 1;
    else if (flag) keep(NULL), result = variable;
}

/* Both use the same stack slot and the same heap address. */
static NOINLINE void fresh_memory(int side) {
    int local = side, *block = malloc(sizeof *block);
    *block = side;
    keep(&local), keep(block);
    free(block);
}

static void under_a_lock(int side) {
    static MUTEX(lock);
    LOCK(&lock);
    variable += side + 1;
    UNLOCK(&lock);
}

/* A modal dialog runs the loop from inside an event. */
static void nesting(int side) {
    if (side) return;
    variable = 1;
    dimmunix_enqueue(&loop, &flag, DIMMUNIX_DELAYED, 0);
    dimmunix_begin(&flag);
    variable = 2;
    dimmunix_end(&flag);
    variable = 3;
}

#define CASE(name, verdicts) {#name, name, verdicts}
static const struct {
    const char *name;
    void (*run)(int);
    const char *verdicts;
} cases[] = {
    CASE(plain, "race"),
    CASE(counting, "race"),
    CASE(copying, "race"),
    CASE(logical, "race"),
    CASE(under_a_lock, "race"),
    CASE(same_value, "same value"),
    CASE(lazy, "covered,lazy initialization"),
    CASE(local_reads, "only local reads"),
    CASE(commuting, "commutative"),
    CASE(guarded, "synchronization,covered"),
    CASE(neighbours, ""),
    CASE(fresh_memory, ""),
    CASE(nesting, ""),
};

/* A second argument is the number of the messages' kind. */
int main(int argc, char **argv) {
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        if (argc == 1) printf("%s:%s\n", cases[i].name, cases[i].verdicts);
        if (!MODE(cases[i].name)) continue;
        for (int side = 0; side < 2; side++) dimmunix_enqueue(&loop, text + side, argc > 2 ? atoi(argv[2]) : DIMMUNIX_AT_TIME, 0);
        for (int side = 0; side < 2; side++) {
            dimmunix_begin(text + side);
            cases[i].run(side);
            dimmunix_end(text + side);
        }
    }
    return argc > 1 && done();
}
