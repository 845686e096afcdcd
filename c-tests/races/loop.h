/* One interface to two event loops: GLib's with WITH_GLIB, and else a small one that uses dimmunix.h. */
#pragma once
#include "common.h"

typedef void callback(void *);

#ifdef WITH_GLIB
#include <gio/gio.h>

struct job {
    callback *work, *then;
    void *data;
};

static int jobs_run;

static inline gboolean run_job(void *pointer) {
    bump(&jobs_run);
    struct job *job = pointer;
    job->then(job->data);
    g_free(job);
    return G_SOURCE_REMOVE;
}

static inline struct job *new_job(callback *work, callback *then, void *data) {
    struct job *job = g_new(struct job, 1);
    *job = (struct job){work, then, data};
    return job;
}

static inline void post(int ms, callback *then, void *data) {
    if (ms) g_timeout_add(ms, run_job, new_job(NULL, then, data));
    else g_idle_add(run_job, new_job(NULL, then, data));
}

static inline void do_work(GTask *task, void *object, void *job, GCancellable *cancellable) {
    ((struct job *)job)->work(((struct job *)job)->data);
    g_task_return_boolean(task, TRUE);
}

static inline void finish_work(GObject *object, GAsyncResult *result, void *job) { run_job(job); }

static inline void in_background(callback *work, callback *then, void *data) {
    struct job *job = new_job(work, then, data);
    GTask *task = g_task_new(NULL, NULL, finish_work, job);
    g_task_set_task_data(task, job, NULL);
    g_task_run_in_thread(task, do_work);
    g_object_unref(task);
}

/* Runs that many callbacks. */
static inline void run_loop(int count) {
    while (peek(&jobs_run) < count) g_main_context_iteration(NULL, TRUE);
}

#else
#include <dimmunix.h>

struct job {
    struct job *next;
    struct timespec due;
    callback *work, *then;
    void *data;
};

static MUTEX(queue_lock);
static pthread_cond_t queue_changed = PTHREAD_COND_INITIALIZER;
static struct job *queue;

static inline int is_later(struct timespec a, struct timespec b) {
    return a.tv_sec != b.tv_sec ? a.tv_sec > b.tv_sec : a.tv_nsec > b.tv_nsec;
}

static inline void post(int ms, callback *then, void *data) {
    struct job *job = calloc(1, sizeof *job), **place = &queue;
    *job = (struct job){.due = in_ms(CLOCK_REALTIME, ms), .then = then, .data = data};
    LOCK(&queue_lock);
    while (*place && !is_later((*place)->due, job->due)) place = &(*place)->next;
    job->next = *place;
    *place = job;
    dimmunix_enqueue(&queue, job, DIMMUNIX_DELAYED, ms);
    pthread_cond_signal(&queue_changed);
    UNLOCK(&queue_lock);
}

static inline void *do_work(void *pointer) {
    struct job job = *(struct job *)pointer;
    free(pointer);
    job.work(job.data);
    post(0, job.then, job.data);
    return NULL;
}

static inline void in_background(callback *work, callback *then, void *data) {
    struct job *job = calloc(1, sizeof *job);
    *job = (struct job){.work = work, .then = then, .data = data};
    OK(pthread_detach(spawn(do_work, job)));
}

/* Runs that many callbacks. */
static inline void run_loop(int count) {
    while (count--) {
        LOCK(&queue_lock);
        while (!queue || is_later(queue->due, in_ms(CLOCK_REALTIME, 0))) {
            struct timespec due = queue ? queue->due : in_ms(CLOCK_REALTIME, 1000);
            pthread_cond_timedwait(&queue_changed, &queue_lock, &due);
        }
        struct job *job = queue, copy = *job;
        queue = job->next;
        UNLOCK(&queue_lock);
        dimmunix_begin(job);
        copy.then(copy.data);
        dimmunix_end(job);
        free(job);
    }
}
#endif
