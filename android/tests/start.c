/* What the NDK's start files give a program or a library. */
#include "bionic.h"

#define HIDDEN __attribute__((visibility("hidden")))
int __cxa_atexit(), __register_atfork();
HIDDEN void *__dso_handle = &__dso_handle;

HIDDEN int atexit(void (*handler)(void)) { return __cxa_atexit(handler, NULL, __dso_handle); }
HIDDEN int pthread_atfork(void *before, void *parent, void *child) { return __register_atfork(before, parent, child, __dso_handle); }

#ifdef __PIE__
int main(), __libc_init();

/* The linker has run the constructors already, so libc gets three empty lists. */
HIDDEN void begin(void *arguments) {
    static void *lists[3];
    __libc_init(arguments, NULL, main, lists);
}

__asm__(".text\n.globl _start\n.type _start, %function\n_start:\n"
#if defined __x86_64__
        "mov %rsp, %rdi\nand $-16, %rsp\ncall begin"
#elif defined __aarch64__
        "mov x0, sp\nb begin"
#else
        "mov r0, sp\nb begin"
#endif
);
#endif
