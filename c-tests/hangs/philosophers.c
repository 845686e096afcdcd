/* usage: philosophers [pointers]. Each takes the left fork and then the right one, by index or through
 * pointers to forks on the heap. */
#include "common.h"

enum { SEATS = 5, MEALS = 3 };
struct philosopher { pthread_mutex_t *left, *right; };
static pthread_mutex_t forks[SEATS];
static int eating[SEATS];

static void eat(int seat) {
    CHECK(bump(&eating[seat]) == 1 && !peek(&eating[(seat + 1) % SEATS]));
    __atomic_store_n(&eating[seat], 0, __ATOMIC_SEQ_CST);
}

static void *by_index(void *number) {
    for (int seat = (intptr_t)number, meal = 0; meal < MEALS; meal++) {
        LOCK(&forks[seat]);
        sleep_ms(10);
        LOCK(&forks[(seat + 1) % SEATS]);
        eat(seat);
        UNLOCK(&forks[(seat + 1) % SEATS]);
        UNLOCK(&forks[seat]);
    }
    return NULL;
}

static struct philosopher table[SEATS];

static void *by_pointer(void *number) {
    struct philosopher *me = &table[(intptr_t)number];
    for (int meal = 0; meal < MEALS; meal++) {
        LOCK(me->left);
        sleep_ms(10);
        LOCK(me->right);
        eat(me - table);
        UNLOCK(me->left);
        UNLOCK(me->right);
    }
    return NULL;
}

int main(int argc, char **argv) {
    for (int i = 0; i < SEATS; i++) table[i].left = table[(i + SEATS - 1) % SEATS].right = calloc(1, sizeof *forks);
    run_many(MODE("pointers") ? by_pointer : by_index, SEATS, NULL);
    return done();
}
