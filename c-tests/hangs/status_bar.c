/* The deadlock between Android's notification service and its status bar, with native locks. One thread
 * posts a notification while another expands the status bar, and each service calls into the other. */
#include "common.h"

static struct { pthread_mutex_t list; int count, alerting; } notifications = {PTHREAD_MUTEX_INITIALIZER};
static struct { pthread_mutex_t state; int icons, expanded; } status_bar = {PTHREAD_MUTEX_INITIALIZER};
static int busy;

NOINLINE void status_bar_add_icon(void) {
    LOCK(&status_bar.state);
    status_bar.icons++;
    UNLOCK(&status_bar.state);
}

NOINLINE void notifications_on_panel_revealed(void) {
    LOCK(&notifications.list);
    notifications.alerting = 0;
    UNLOCK(&notifications.list);
}

NOINLINE void *enqueue_notification_with_tag(void *unused) {
    pthread_setname_np(pthread_self(), "Binder");
    LOCK(&notifications.list);
    notifications.count++, notifications.alerting = 1;
    meet(&busy, 2);
    status_bar_add_icon();
    UNLOCK(&notifications.list);
    return unused;
}

NOINLINE void *handle_expand_message(void *unused) {
    pthread_setname_np(pthread_self(), "StatusBar");
    LOCK(&status_bar.state);
    status_bar.expanded = 1;
    meet(&busy, 2);
    notifications_on_panel_revealed();
    UNLOCK(&status_bar.state);
    return unused;
}

int main(void) {
    run_both(enqueue_notification_with_tag, handle_expand_message);
    CHECK(status_bar.icons == notifications.count && status_bar.expanded);
    return done();
}
