/* Another interposer, which counts each kind of call that reaches it. */
#include "common.h"
#include <dlfcn.h>

#define CALLS(X) \
    X(pthread_mutex_lock, (pthread_mutex_t * a), (a)) \
    X(pthread_mutex_trylock, (pthread_mutex_t * a), (a)) \
    X(pthread_mutex_timedlock, (pthread_mutex_t * a, const struct timespec *b), (a, b)) \
    X(pthread_rwlock_rdlock, (pthread_rwlock_t * a), (a)) \
    X(pthread_rwlock_tryrdlock, (pthread_rwlock_t * a), (a)) \
    X(pthread_rwlock_timedrdlock, (pthread_rwlock_t * a, const struct timespec *b), (a, b)) \
    X(pthread_rwlock_wrlock, (pthread_rwlock_t * a), (a)) \
    X(pthread_rwlock_trywrlock, (pthread_rwlock_t * a), (a)) \
    X(pthread_rwlock_timedwrlock, (pthread_rwlock_t * a, const struct timespec *b), (a, b)) \
    X(pthread_spin_lock, (pthread_spinlock_t * a), (a)) \
    X(pthread_spin_trylock, (pthread_spinlock_t * a), (a)) \
    X(pthread_cond_signal, (pthread_cond_t * a), (a)) \
    X(pthread_join, (pthread_t a, void **b), (a, b)) \
    X(pthread_timedjoin_np, (pthread_t a, void **b, const struct timespec *c), (a, b, c))

#define DEFINE(name, parameters, arguments) \
    static int count_##name; \
    int name parameters { \
        static int(*next) parameters; \
        if (!next) next = dlsym(RTLD_NEXT, #name); \
        bump(&count_##name); \
        return next arguments; \
    }
CALLS(DEFINE)

#define PRINT(name, parameters, arguments) printf(#name " %d\n", count_##name);
__attribute__((destructor)) static void report(void) { CALLS(PRINT) }
