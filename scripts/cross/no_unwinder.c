/* Rust's standard library names these even where panics never unwind. Only an exception that passed
 * through a hook would call one. */
#define NEVER(name) __attribute__((visibility("hidden"))) void name(void) { __builtin_trap(); }

NEVER(_Unwind_GetDataRelBase)
NEVER(_Unwind_Backtrace)
NEVER(_Unwind_GetIP)
NEVER(_Unwind_GetTextRelBase)
NEVER(_Unwind_SetGR)
NEVER(_Unwind_SetIP)
NEVER(_Unwind_VRS_Get)
NEVER(_Unwind_VRS_Set)
NEVER(__gnu_unwind_frame)
NEVER(__aeabi_unwind_cpp_pr0)
NEVER(__aeabi_unwind_cpp_pr1)

/* The musl build is also loaded into glibc children, where cancelling a thread unwinds through the hooks. Rust's
 * personality routine then asks these about each frame. Zero tells it that the frame has no handler, which is
 * right because the library only forwards calls there. */
#ifdef __ANDROID__
#define NO_HANDLER NEVER
#else
#define NO_HANDLER(name) __attribute__((visibility("hidden"))) unsigned long name(void) { return 0; }
#endif

NO_HANDLER(_Unwind_GetIPInfo)
NO_HANDLER(_Unwind_GetLanguageSpecificData)
NO_HANDLER(_Unwind_GetRegionStart)
