/* Threads that wait for each other in every way, always in one order. The number of calls never varies. */
#pragma once
#include "common.h"

enum { WORKERS = 4, ROUNDS = 400 };
static pthread_mutex_t chain[3];
static pthread_rwlock_t table;
static pthread_spinlock_t spin;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int moves;

static void prepare_locks(void) {
    init_mutex(&chain[1], PTHREAD_MUTEX_ERRORCHECK, 0, 0, 0);
    init_mutex(&chain[2], PTHREAD_MUTEX_RECURSIVE, 0, 0, 0);
    prefer_writers(&table);
    OK(pthread_spin_init(&spin, 0));
}

static void *contend(void *number) {
    int first = (intptr_t)number % 3;
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = first; i < 3; i++) LOCK(&chain[i]);
        LOCK(&chain[2]);
        if (round % 100 == 0) sleep_ms(30);
        OK(pthread_cond_signal(&changed));
        UNLOCK(&chain[2]);
        if (first) UNLOCK(&chain[2]);
        OK(round % 2 ? pthread_rwlock_rdlock(&table) : pthread_rwlock_wrlock(&table));
        OK(pthread_spin_lock(&spin));
        moves++;
        OK(pthread_spin_unlock(&spin));
        if (round % 50 == 1) sleep_ms(1);
        OK(pthread_rwlock_unlock(&table));
        for (int i = first; i < (first ? 2 : 3); i++) UNLOCK(&chain[i]);
    }
    return NULL;
}
