/* usage: upgrade [prefer-writers]. A reader asks to write. */
#include "common.h"

pthread_rwlock_t plain = PTHREAD_RWLOCK_INITIALIZER, fair;

int main(int argc, char **argv) {
    pthread_rwlock_t *table = argc > 1 ? &fair : &plain;
    prefer_writers(&fair);
    OK(pthread_rwlock_rdlock(table));
    OK(pthread_rwlock_wrlock(table));
    return done();
}
