/* Two GLib callbacks write one variable. Without an argument it lists the cases, each with whether they race. */
#include "common.h"
#include <gio/gio.h>

intptr_t variable;
static guint ticker;

static gboolean set(void *value) { return variable = (intptr_t)value, G_SOURCE_REMOVE; }
static void set_once(void *value) { set(value); }
static gboolean tick(void *unused) { return variable++, G_SOURCE_CONTINUE; }
static gboolean stop_ticking(void *unused) { return g_source_remove(ticker), set(NULL); }
static void *invoke(void *value) { return g_main_context_invoke(NULL, set, value), NULL; }

#define A ((void *)1)
#define B ((void *)2)
static void idles(void) { g_idle_add(set, A), g_idle_add_once(set_once, B); }
static void idle_then_lower(void) { g_idle_add_full(G_PRIORITY_HIGH, set, A, NULL), g_timeout_add(1, set, B); }
static void idle_then_higher(void) { g_idle_add(set, A), g_idle_add_full(G_PRIORITY_HIGH, set, B, NULL); }
static void idle_then_timeout(void) { g_idle_add(set, A), g_timeout_add(5, set, B); }
static void short_then_long(void) { g_timeout_add(1, set, A), g_timeout_add(5, set, B); }
static void long_then_short(void) { g_timeout_add(9, set, A), g_timeout_add(1, set, B); }
static void repeating(void) { ticker = g_timeout_add(1, tick, NULL), g_timeout_add(30, set, B); }
static void removed(void) { ticker = g_timeout_add(1, tick, NULL), g_timeout_add(30, stop_ticking, NULL); }
static void *invoke_both(void *unused) { return invoke(A), invoke(B); }
static void invoked_by_one(void) { g_thread_join(g_thread_new("one", invoke_both, NULL)); }

static void invoked_by_two(void) {
    GThread *first = g_thread_new("first", invoke, A), *second = g_thread_new("second", invoke, B);
    g_thread_join(first), g_thread_join(second);
}

static void idle_task(GTask *task, void *object, void *data, GCancellable *cancellable) { g_task_return_boolean(task, TRUE); }
static void setting_task(GTask *task, void *object, void *data, GCancellable *cancellable) { set(A), g_task_return_boolean(task, TRUE); }
static void completed(GObject *object, GAsyncResult *result, void *value) { set(value); }

static void run_task(GTaskThreadFunc function, void *value) {
    GTask *task = g_task_new(NULL, NULL, value ? completed : NULL, value);
    (value ? g_task_run_in_thread : g_task_run_in_thread_sync)(task, function);
    g_object_unref(task);
}

static void one_task(void) { set(NULL), run_task(setting_task, B); }
static void two_tasks(void) { run_task(idle_task, A), sleep_ms(20), run_task(idle_task, B); }
static void awaited_task(void) { run_task(setting_task, NULL), set(B); }
static void task_and_idle(void) { run_task(setting_task, A), g_idle_add(set, B); }

static GMutex mutex;
static GAsyncQueue *queue;

static void pooled(void *item, void *unused) {
    g_mutex_lock(&mutex), variable++, g_mutex_unlock(&mutex);
    ++*(int *)item;
    g_async_queue_push(queue, item);
}

static void own_synchronization(void) {
    GThreadPool *pool = g_thread_pool_new(pooled, NULL, 3, TRUE, NULL);
    queue = g_async_queue_new();
    for (int i = 0; i < 9; i++) {
        int *item = g_slice_new(int);
        *item = i;
        g_thread_pool_push(pool, item, NULL);
    }
    for (int i = 0; i < 9; i++) g_slice_free(int, g_async_queue_pop(queue));
    g_thread_pool_free(pool, FALSE, TRUE);
    variable = 0;
}

#define CASE(name, is_racy) {#name, name, is_racy}
static const struct {
    const char *name;
    void (*run)(void);
    int is_racy;
} cases[] = {
    CASE(idles, 0),           CASE(idle_then_lower, 0), CASE(idle_then_higher, 0), CASE(idle_then_timeout, 1),
    CASE(short_then_long, 0), CASE(long_then_short, 1), CASE(repeating, 1),        CASE(removed, 0),
    CASE(invoked_by_one, 0),  CASE(invoked_by_two, 1),  CASE(one_task, 0),         CASE(two_tasks, 1),
    CASE(awaited_task, 0),    CASE(task_and_idle, 1),   CASE(own_synchronization, 0),
};

static GMainLoop *loop;
static gboolean quit(void *unused) { return g_main_loop_quit(loop), G_SOURCE_REMOVE; }

static gboolean start(void *index) {
    cases[(intptr_t)index].run();
    g_timeout_add_full(G_PRIORITY_LOW, 150, quit, NULL, NULL);
    return G_SOURCE_REMOVE;
}

int main(int argc, char **argv) {
    loop = g_main_loop_new(NULL, FALSE);
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        if (argc == 1) printf("%s:%s\n", cases[i].name, cases[i].is_racy ? "race" : "");
        if (MODE(cases[i].name)) g_idle_add(start, (void *)i), g_main_loop_run(loop);
    }
    return argc > 1 && done();
}
