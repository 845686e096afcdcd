/* usage: upgrade [prefer-writers]. A reader asks to write. */
#include "common.h"

pthread_rwlock_t plain = PTHREAD_RWLOCK_INITIALIZER, fair = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;

int main(int argc, char **argv) {
    pthread_rwlock_t *table = argc > 1 ? &fair : &plain;
    OK(pthread_rwlock_rdlock(table));
    OK(pthread_rwlock_wrlock(table));
    return done();
}
