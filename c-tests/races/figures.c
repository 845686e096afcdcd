/* The three bugs of "Scalable Race Detection for Android Applications", in runs that behave well.
 * usage: figures reuse|invalidation|callback [repaired] */
#include "loop.h"

enum { LATER = 400 };
static int is_repaired;

/* Figure 1: a list reuses a view, and two images are loaded for it. */
struct view {
    int image, row;
} view;

static void load_image(void *row) { sleep_ms(1); }

static void show_image(void *row) {
    if (is_repaired && view.row != (intptr_t)row) return;
    view.image = 100 + (intptr_t)row;
}

static void scroll_to(void *row) {
    view.row = (intptr_t)row;
    in_background(load_image, show_image, row);
}

/* Figure 2: a download ends after its window is destroyed. */
struct window {
    int shows_progress;
    char title[20];
};

struct download {
    struct window *window;
    int bytes;
};

int is_destroyed;

static void download(void *pointer) { ((struct download *)pointer)->bytes = 1234; }

static void on_downloaded(void *pointer) {
    struct download *download = pointer;
    if (!is_repaired || !is_destroyed) download->window->shows_progress = 0;
    CHECK(download->bytes == 1234);
    free(download);
}

static void on_destroy(void *window) {
    free(window);
    is_destroyed = 1;
}

static void on_create(void *unused) {
    struct window *window = calloc(1, sizeof *window);
    struct download *job = calloc(1, sizeof *job);
    window->shows_progress = 1;
    job->window = window;
    in_background(download, on_downloaded, job);
    post(LATER, on_destroy, window);
}

/* Figure 3: a location update is already queued when the updates are stopped. */
int is_active, database_is_open, rows;

static void on_location_changed(void *unused) {
    if (is_repaired && !is_active) return;
    database_is_open = 1;
    rows++;
}

static void *location_service(void *unused) {
#ifndef WITH_GLIB
    dimmunix_invoke(on_location_changed, 0);
#endif
    post(0, on_location_changed, NULL);
    return unused;
}

static void on_stop(void *unused) {
#ifndef WITH_GLIB
    dimmunix_unregister(on_location_changed);
#endif
    is_active = 0;
    database_is_open = 0;
}

static void on_resume(void *unused) {
    is_active = 1;
#ifndef WITH_GLIB
    dimmunix_register(on_location_changed);
#endif
    OK(pthread_detach(spawn(location_service, NULL)));
    post(LATER, on_stop, NULL);
}

int main(int argc, char **argv) {
    is_repaired = argc > 2;
    if (MODE("reuse")) post(1, scroll_to, (void *)1), post(LATER, scroll_to, (void *)6);
    else post(0, MODE("callback") ? on_resume : on_create, NULL);
    run_loop(MODE("reuse") ? 4 : 3);
    CHECK(MODE("reuse") ? view.image == 106 : !database_is_open);
    return done();
}
