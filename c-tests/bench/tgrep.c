/* A threaded recursive grep. usage: tgrep THREADS PATTERN DIRECTORY
 * Prints matching lines as grep -rn does, in any order, and totals on the last line. Threads pass work
 * through two queues, and share seven global locks. */
#include "common.h"
#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>

enum { MOST_OPEN_FILES = 3 };

struct job {
    struct job *next;
    char path[];
};

struct queue {
    pthread_mutex_t lock;
    pthread_cond_t filled;
    struct job *first, *last;
    int is_closed;
};

struct buffer {
    struct buffer *next;
    size_t size;
    char *bytes;
};

static struct queue directories = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};
static struct queue files = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};
static MUTEX(pending_lock);
static MUTEX(descriptor_lock);
static MUTEX(buffer_lock);
static MUTEX(output_lock);
static MUTEX(totals_lock);
static pthread_cond_t descriptor_freed = PTHREAD_COND_INITIALIZER;
static struct buffer *spare_buffers;
static long pending, open_files, total_files, total_matches;
static const char *pattern;

static void close_queue(struct queue *queue) {
    LOCK(&queue->lock);
    queue->is_closed = 1;
    OK(pthread_cond_broadcast(&queue->filled));
    UNLOCK(&queue->lock);
}

static void count_pending(int change) {
    LOCK(&pending_lock);
    if ((pending += change) == 0) close_queue(&directories), close_queue(&files);
    UNLOCK(&pending_lock);
}

static void put(struct queue *queue, const char *directory, const char *name) {
    struct job *job = calloc(1, sizeof *job + strlen(directory) + strlen(name) + 2);
    CHECK(job);
    sprintf(job->path, *name ? "%s/%s" : "%s%s", directory, name);
    count_pending(1);
    LOCK(&queue->lock);
    *(queue->first ? &queue->last->next : &queue->first) = job;
    queue->last = job;
    OK(pthread_cond_signal(&queue->filled));
    UNLOCK(&queue->lock);
}

static struct job *take(struct queue *queue) {
    LOCK(&queue->lock);
    while (!queue->first && !queue->is_closed) OK(pthread_cond_wait(&queue->filled, &queue->lock));
    struct job *job = queue->first;
    if (job) queue->first = job->next;
    UNLOCK(&queue->lock);
    return job;
}

static void list(const char *path) {
    DIR *directory = opendir(path);
    CHECK(directory);
    for (struct dirent *entry; (entry = readdir(directory));) {
        if (entry->d_name[0] != '.') put(entry->d_type == DT_DIR ? &directories : &files, path, entry->d_name);
    }
    closedir(directory);
}

static size_t load(const char *path, struct buffer *buffer) {
    struct stat file;
    LOCK(&descriptor_lock);
    while (open_files == MOST_OPEN_FILES) OK(pthread_cond_wait(&descriptor_freed, &descriptor_lock));
    open_files++;
    UNLOCK(&descriptor_lock);

    int descriptor = open(path, O_RDONLY);
    CHECK(descriptor >= 0 && fstat(descriptor, &file) == 0);
    if (buffer->size <= (size_t)file.st_size) CHECK(buffer->bytes = realloc(buffer->bytes, buffer->size = file.st_size + 1));
    CHECK(read(descriptor, buffer->bytes, file.st_size) == file.st_size && close(descriptor) == 0);

    LOCK(&descriptor_lock);
    open_files--;
    OK(pthread_cond_signal(&descriptor_freed));
    UNLOCK(&descriptor_lock);
    return file.st_size;
}

static void search(const char *path) {
    LOCK(&buffer_lock);
    struct buffer *buffer = spare_buffers ? spare_buffers : calloc(1, sizeof *buffer);
    spare_buffers = buffer->next;
    UNLOCK(&buffer_lock);

    long matches = 0, number = 1;
    size_t size = load(path, buffer);
    buffer->bytes[size] = '\n';
    for (char *line = buffer->bytes, *end; line < buffer->bytes + size; line = end + 1, number++) {
        end = rawmemchr(line, '\n');
        if (!memmem(line, end - line, pattern, strlen(pattern))) continue;
        matches++;
        LOCK(&output_lock);
        printf("%s:%ld:%.*s\n", path, number, (int)(end - line), line);
        UNLOCK(&output_lock);
    }

    LOCK(&buffer_lock);
    buffer->next = spare_buffers;
    spare_buffers = buffer;
    UNLOCK(&buffer_lock);
    LOCK(&totals_lock);
    total_files++, total_matches += matches;
    UNLOCK(&totals_lock);
}

static void *work(void *number) {
    for (struct job *job; (job = take(number ? &files : &directories)); free(job)) {
        (number ? search : list)(job->path);
        count_pending(-1);
    }
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 4 && atoi(argv[1]) > 0);
    pattern = argv[2];
    put(&directories, argv[3], "");
    run_many(work, atoi(argv[1]) + 1, NULL);
    printf("%ld matches in %ld files\n", total_matches, total_files);
}
