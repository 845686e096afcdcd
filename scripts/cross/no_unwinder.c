/* Rust's standard library names these even where panics never unwind. Only an exception that passed
 * through a hook would call one. */
#define NEVER(name) __attribute__((visibility("hidden"))) void name(void) { __builtin_trap(); }

NEVER(_Unwind_GetDataRelBase)
NEVER(_Unwind_Backtrace)
NEVER(_Unwind_GetIP)
NEVER(_Unwind_GetIPInfo)
NEVER(_Unwind_GetLanguageSpecificData)
NEVER(_Unwind_GetRegionStart)
NEVER(_Unwind_GetTextRelBase)
NEVER(_Unwind_SetGR)
NEVER(_Unwind_SetIP)
NEVER(_Unwind_VRS_Get)
NEVER(_Unwind_VRS_Set)
NEVER(__gnu_unwind_frame)
NEVER(__aeabi_unwind_cpp_pr0)
NEVER(__aeabi_unwind_cpp_pr1)
