/* What the test programs need of Bionic's headers, for a machine without the NDK. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#define WORDS(wide, narrow) struct { int words[sizeof(long) == 8 ? wide : narrow]; }
typedef WORDS(10, 1) pthread_mutex_t;
typedef WORDS(12, 1) pthread_cond_t;
typedef WORDS(14, 10) pthread_rwlock_t;
typedef struct { int64_t word; } pthread_spinlock_t;
typedef struct { long words[8]; } pthread_attr_t, pthread_barrier_t;
typedef long pthread_t, pthread_mutexattr_t, pthread_rwlockattr_t, ssize_t, time_t, sigjmp_buf[128];
typedef int pid_t, clockid_t, pthread_key_t;
typedef struct FILE FILE;
typedef struct DIR DIR;
struct timespec { time_t tv_sec; long tv_nsec; };
struct timeval { time_t tv_sec; long tv_usec; };
struct itimerval { struct timeval it_interval, it_value; };
struct rlimit { unsigned long rlim_cur, rlim_max; };

#define PTHREAD_MUTEX_INITIALIZER {{0}}
#define PTHREAD_COND_INITIALIZER {{0}}
#define PTHREAD_RWLOCK_INITIALIZER {{0}}
#define PTHREAD_STACK_MIN (sizeof(long) * 2048)
enum { PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_ERRORCHECK };
enum { PTHREAD_PRIO_NONE, PTHREAD_PRIO_INHERIT, PTHREAD_PROCESS_SHARED = 1 };
enum { CLOCK_REALTIME, CLOCK_MONOTONIC, ITIMER_REAL = 0, RLIMIT_AS = 9, _SC_PAGESIZE = 0x27, PR_SET_NAME = 15 };
enum { EPERM = 1, EINTR = 4, EAGAIN = 11, EBUSY = 16, EINVAL = 22, EDEADLK = 35, ETIMEDOUT = 110 };
enum { SIGUSR1 = 10, SIGUSR2 = 12, SIGALRM = 14, RTLD_NOW = sizeof(long) == 8 ? 2 : 0, EOF = -1, _IONBF = 2 };
enum { PROT_NONE, PROT_READ, PROT_WRITE, MAP_SHARED = 1, MAP_PRIVATE, MAP_ANONYMOUS = 0x20, MAP_NORESERVE = 0x4000 };
enum { PR_SET_PDEATHSIG = 1, SIGKILL = 9 };
#define MAP_FAILED ((void *)-1)
#define WIFEXITED(status) (((status) & 127) == 0)
#define WEXITSTATUS(status) ((status) >> 8 & 255)
#define WTERMSIG(status) ((status) & 127)
#define errno (*__errno())
#define alloca __builtin_alloca
#define pthread_cancel(thread) ((void)(thread), EINVAL)
#define ualarm(first, again) setitimer(ITIMER_REAL, &(struct itimerval){{0, again}, {0, first}}, NULL)

extern FILE *stdin, *stdout, *stderr;
extern char **environ;
int *__errno(void), printf(const char *, ...), fprintf(FILE *, const char *, ...), fscanf(FILE *, const char *, ...);
int prctl(int, ...), atexit(void (*)(void));
__attribute__((noreturn)) void abort(void), exit(int), _exit(int), pthread_exit(void *), siglongjmp(sigjmp_buf, int);
__attribute__((returns_twice)) int vfork(void), sigsetjmp(sigjmp_buf, int);
void *malloc(size_t), *calloc(size_t, size_t), free(void *), *memcpy(void *, const void *, size_t), *memset(void *, int, size_t);
void *mmap(void *, size_t, int, int, int, long), *dlopen(const char *, int), *dlsym(void *, const char *);
FILE *fopen(const char *, const char *);
DIR *opendir(const char *);
void *readdir(DIR *), (*signal(int, void (*)(int)))(int);
char *fgets(char *, int, FILE *), *getenv(const char *), *dlerror(void);
long atol(const char *), sysconf(int), read(int, void *, size_t), write(int, const void *, size_t);
pthread_t pthread_self(void);
int munmap(void *, size_t), strncmp(const char *, const char *, size_t), pthread_attr_setstacksize(pthread_attr_t *, size_t);
int pthread_kill(pthread_t, int), pthread_join(pthread_t, void **), usleep(unsigned);

/* The rest take only pointers and ints, and so need no prototypes. */
int atoi(), chdir(), clearenv(), clock_gettime(), closedir(), dlclose(), execv(), fclose(), fork(), fputs(), getc(), getchar();
int nanosleep(), pause(), pipe(), posix_spawn(), puts(), raise(), rand_r(), setitimer(), setrlimit(), setvbuf(), strcmp(), waitpid();
int pthread_atfork(), pthread_attr_getstack(), pthread_attr_init(), pthread_attr_setstack(), pthread_barrier_init();
int pthread_barrier_wait(), pthread_cond_broadcast(), pthread_cond_signal(), pthread_cond_timedwait(), pthread_cond_wait();
int pthread_create(), pthread_getattr_np(), pthread_key_create(), pthread_mutex_destroy(), pthread_mutex_init();
int pthread_mutex_lock(), pthread_mutex_timedlock(), pthread_mutex_trylock(), pthread_mutex_unlock(), pthread_mutexattr_init();
int pthread_mutexattr_setprotocol(), pthread_mutexattr_setpshared(), pthread_mutexattr_settype(), pthread_rwlock_init();
int pthread_rwlock_rdlock(), pthread_rwlock_timedrdlock(), pthread_rwlock_timedwrlock(), pthread_rwlock_tryrdlock();
int pthread_rwlock_trywrlock(), pthread_rwlock_unlock(), pthread_rwlock_wrlock(), pthread_rwlockattr_init();
int pthread_rwlockattr_setkind_np(), pthread_rwlockattr_setpshared(), pthread_setname_np(), pthread_setspecific();
int pthread_spin_init(), pthread_spin_lock(), pthread_spin_trylock(), pthread_spin_unlock();
