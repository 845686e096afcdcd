// The manual's sample for races between events. Both callbacks run on the main thread, so they never overlap.
// But if the download is slow, `show_preview` runs first and finds no title.
#include <glib.h>

GMainLoop *loop;
const char *title;

gboolean on_downloaded(gpointer result) {
    title = result;
    return G_SOURCE_REMOVE;
}

gpointer download(gpointer unused) {
    g_idle_add(on_downloaded, "Annual report");
    return NULL;
}

gboolean show_preview(gpointer unused) {
    g_print("%s\n", title);
    g_main_loop_quit(loop);
    return G_SOURCE_REMOVE;
}

int main(void) {
    loop = g_main_loop_new(NULL, FALSE);
    g_timeout_add(300, show_preview, NULL);
    GThread *worker = g_thread_new("download", download, NULL);
    g_main_loop_run(loop);
    g_thread_join(worker);
}
