//! The functions through which a JVM comes to load the Java agent, and to call it.

use crate::runtime::entry::java;
use std::ffi::{c_int, c_void};

/// The JVM calls it for `-agentpath`. Any other result than 0 would stop the JVM.
#[unsafe(no_mangle)]
extern "C" fn Agent_OnLoad(vm: *mut c_void, _options: usize, _reserved: usize) -> c_int {
    java::on_agent_load(vm);
    0
}

/// The JVM looks for the native methods of the agent's class here, and the agent then binds its own in their place.
macro_rules! native_methods {
    ($($name:ident)*) => {$(
        #[cfg(not(target_os = "android"))]
        #[unsafe(no_mangle)]
        extern "C" fn $name() -> c_int {
            0
        }
    )*};
}

native_methods! {
    Java_java_lang_DimmunixHooks_claim
    Java_java_lang_DimmunixHooks_release
    Java_java_lang_DimmunixHooks_beforeAwait
    Java_java_lang_DimmunixHooks_afterAwait
}

#[cfg(not(target_os = "android"))]
mod launcher {
    use super::*;
    use std::ffi::c_char;

    type Words = *const *const c_char;
    type Launch = extern "C" fn(
        c_int,
        Words,
        c_int,
        Words,
        c_int,
        usize,
        usize,
        usize,
        usize,
        usize,
        u8,
        u8,
        u8,
        c_int,
    ) -> c_int;

    /// It has had these parameters since Java 7.
    #[unsafe(no_mangle)]
    extern "C" fn JLI_Launch(
        count: c_int,
        arguments: Words,
        tools_count: c_int,
        tools_arguments: Words,
        class_path_count: c_int,
        class_path: usize,
        full_version: usize,
        dot_version: usize,
        program_name: usize,
        launcher_name: usize,
        is_tool: u8,
        has_wildcards: u8,
        is_windowed: u8,
        policy: c_int,
    ) -> c_int {
        // SAFETY: the launcher passes arrays of those lengths, and the function is the one that this stands in for.
        let (real, given, tools_own) = unsafe {
            let words = |count: c_int, start| {
                if count > 0 { std::slice::from_raw_parts(start, count as usize) } else { &[] }
            };
            let real =
                std::mem::transmute::<usize, Option<Launch>>(java::launcher::real_function().unwrap_or(0));
            (real, words(count, arguments), words(tools_count, tools_arguments))
        };
        let changed = java::launcher::arguments(given, tools_own, is_tool != 0);
        let (count, arguments) = changed.map_or((count, arguments), |all| (count + 1, all.as_ptr()));
        real.map_or(1, |real| {
            real(
                count,
                arguments,
                tools_count,
                tools_arguments,
                class_path_count,
                class_path,
                full_version,
                dot_version,
                program_name,
                launcher_name,
                is_tool,
                has_wildcards,
                is_windowed,
                policy,
            )
        })
    }
}
