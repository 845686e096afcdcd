/* An agent for HotSpot that starts Dimmunix's as Android's runtime would, and shows it only what that runtime shows.
 * Its option names one more thing to withhold: `monitors`, `depths` or `jvmti`. */
#include <dlfcn.h>
#include <jvmti.h>
#include <string.h>

static JavaVM *real_vm;
static jvmtiInterface_1 real, limited;
static char withheld[16];

static void remove_missing(jvmtiCapabilities *all) {
    all->can_get_constant_pool = all->can_generate_all_class_hook_events = all->can_set_native_method_prefix = 0;
    all->can_generate_early_vmstart = all->can_generate_early_class_hook_events = 0;
    all->can_redefine_any_class = all->can_retransform_any_class = 0;
    all->can_pop_frame = all->can_force_early_return = 0;
    all->can_get_current_thread_cpu_time = all->can_get_thread_cpu_time = 0;
    all->can_generate_compiled_method_load_events = all->can_generate_sampled_object_alloc_events = 0;
    all->can_generate_resource_exhaustion_heap_events = all->can_generate_resource_exhaustion_threads_events = 0;
    if (!strcmp(withheld, "monitors")) all->can_get_monitor_info = 0;
    if (!strcmp(withheld, "depths")) all->can_get_owned_monitor_stack_depth_info = 0;
}

static jvmtiError potential_capabilities(jvmtiEnv *env, jvmtiCapabilities *all) {
    jvmtiError error = real.GetPotentialCapabilities(env, all);
    remove_missing(all);
    return error;
}

/* HotSpot then fails each function whose capability is missing. */
static jvmtiError add_capabilities(jvmtiEnv *env, const jvmtiCapabilities *wanted) {
    jvmtiCapabilities given = *wanted;
    remove_missing(&given);
    return memcmp(&given, wanted, sizeof given) ? JVMTI_ERROR_NOT_AVAILABLE : real.AddCapabilities(env, wanted);
}

static jvmtiError version_number(jvmtiEnv *env, jint *version) {
    *version = JVMTI_VERSION_1_2;
    return JVMTI_ERROR_NONE;
}

static jvmtiError system_property(jvmtiEnv *env, const char *name, char **value) {
    if (strcmp(name, "java.vm.name")) return JVMTI_ERROR_NOT_AVAILABLE;
    jvmtiError error = real.Allocate(env, sizeof "Dalvik", (unsigned char **)value);
    if (!error) strcpy(*value, "Dalvik");
    return error;
}

/* ART has no state for a parked thread. */
static jvmtiError thread_state(jvmtiEnv *env, jthread thread, jint *state) {
    jvmtiError error = real.GetThreadState(env, thread, state);
    if (!error && *state & JVMTI_THREAD_STATE_PARKED) *state ^= JVMTI_THREAD_STATE_PARKED | JVMTI_THREAD_STATE_IN_OBJECT_WAIT;
    return error;
}

/* ART's are dex instructions, which are of no use to a reader of class files. */
static jvmtiError bytecodes(jvmtiEnv *env, jmethodID method, jint *count, unsigned char **bytes) {
    return JVMTI_ERROR_NOT_AVAILABLE;
}

static jint get_env(JavaVM *vm, void **result, jint version) {
    if (version < JVMTI_VERSION_1 || version > JVMTI_VERSION_1_2 || !strcmp(withheld, "jvmti")) return JNI_EVERSION;
    jint status = (*real_vm)->GetEnv(real_vm, result, version);
    if (status != JNI_OK) return status;
    jvmtiEnv *env = *result;
    limited = real = **env;
    limited.GetPotentialCapabilities = potential_capabilities;
    limited.AddCapabilities = add_capabilities;
    limited.GetVersionNumber = version_number;
    limited.GetSystemProperty = system_property;
    limited.GetThreadState = thread_state;
    limited.GetBytecodes = bytecodes;
    *env = &limited;
    return JNI_OK;
}

JNIEXPORT jint Agent_OnLoad(JavaVM *vm, char *option, void *reserved) {
    static const struct JNIInvokeInterface_ functions = {.GetEnv = get_env};
    static JavaVM art = &functions;
    real_vm = vm;
    if (option) strncpy(withheld, option, sizeof withheld - 1);
    /* wrap.sh names the preloaded library in this way. */
    void *library = dlopen("libdimmunix.so", RTLD_NOW);
    jint (*on_load)(JavaVM *, char *, void *) = library ? dlsym(library, "Agent_OnLoad") : NULL;
    return on_load ? on_load(&art, "", NULL) : JNI_ERR;
}
