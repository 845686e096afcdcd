/* Before glibc 2.33 these come from libc_nonshared.a, whose AArch64 objects have no BTI landing pads. One such
 * object would cost the portable library its mark, so it is linked with these instead. */
#define WRAPPER(name, versioned, File) \
    int versioned(int version, File file, void *status); \
    __attribute__((visibility("hidden"))) int name(File file, void *status) { \
        return versioned(STAT_VERSION, file, status); \
    }

/* The only layout of `struct stat` on AArch64. */
enum { STAT_VERSION = 0 };

WRAPPER(stat64, __xstat64, const char *)
WRAPPER(lstat64, __lxstat64, const char *)
WRAPPER(fstat64, __fxstat64, int)
