/* The example of docs/inspect.md: a reply is awaited under a lock that its sender needs. */
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

pthread_mutex_t session = PTHREAD_MUTEX_INITIALIZER;
static int replies[2];

static void *serve(void *unused) {
    pthread_mutex_lock(&session);
    if (write(replies[1], "y", 1) != 1) perror("write");
    pthread_mutex_unlock(&session);
    return unused;
}

int main(void) {
    pthread_t server;
    char answer;
    if (pipe(replies)) return 1;
    pthread_mutex_lock(&session);
    pthread_create(&server, NULL, serve, NULL);
    if (read(replies[0], &answer, 1) != 1) return 1;
    pthread_mutex_unlock(&session);
    return pthread_join(server, NULL);
}
