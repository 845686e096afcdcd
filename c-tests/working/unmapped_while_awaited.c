/* Memory is unmapped while threads are parked on locks in it for good, as when a plugin is unloaded. Other threads
 * then queue behind those. */
#include "common.h"

static struct {
    pthread_mutex_t held, lent;
    pthread_cond_t never;
} *page;
static pthread_mutex_t outer[2];
static int tids[4];

static void *park(void *number) {
    intptr_t me = (intptr_t)number;
    LOCK(&outer[me]);
    note_tid(&tids[me]);
    if (me) LOCK(&page->held);
    LOCK(&page->lent);
    for (;;) OK(pthread_cond_wait(&page->never, &page->lent));
    return NULL;
}

static void *follow(void *number) {
    MUTEX(own);
    LOCK(&own);
    note_tid(&tids[2 + (intptr_t)number]);
    LOCK(&outer[(intptr_t)number]);
    return NULL;
}

int main(void) {
    page = mmap(NULL, sizeof *page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    LOCK(&page->held);
    for (intptr_t i = 0; i < 2; i++) spawn(park, (void *)i), await_sleep(&tids[i]);
    OK(mprotect(page, sizeof *page, PROT_NONE));
    for (intptr_t i = 0; i < 2; i++) spawn(follow, (void *)i), await_sleep(&tids[2 + i]);
    sleep_ms(200);
    return done();
}
