//! Adds the agent to the options of `java`, `javac` and the JDK's other commands.
//!
//! They all pass their arguments to one function of a shared library. A variable such as `JAVA_TOOL_OPTIONS` would make
//! the JVM print a line, and an agent that attaches later does not get all that this one needs.

use super::{covering_thread, warn};
use crate::sys::{embedded_module, exports, os};
use std::ffi::{CStr, CString, OsStr, c_char};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

/// With one of these in its options, a JVM would refuse to start with an agent, or would not write its archive of
/// classes.
const WITHOUT_AGENT: [&str; 9] = [
    "-Xshare:dump",
    "+DumpSharedSpaces",
    "ArchiveClassesAtExit=",
    "+AutoCreateSharedArchive",
    "+RecordDynamicDumpInfo",
    "AOTMode=record",
    "AOTMode=create",
    "AOTCacheOutput=",
    "-minimal\n",
];
const OPTION_VARIABLES: [&str; 3] = ["JAVA_TOOL_OPTIONS", "_JAVA_OPTIONS", "JDK_JAVA_OPTIONS"];
const OPTION_FILES: [&str; 2] = ["-XX:VMOptionsFile=", "-XX:Flags="];
const LARGEST_OPTION_FILE: u64 = 1 << 20;

/// The address of the JDK's `JLI_Launch`.
pub fn real_function() -> Option<usize> {
    exports::find_all([b"JLI_Launch"], false).map(|[address]| address)
}

/// All that may be an option, with a line for each word.
fn options_text(arguments: &[&[u8]]) -> Vec<u8> {
    let variables = OPTION_VARIABLES.into_iter().filter_map(std::env::var_os).map(OsStringExt::into_vec);
    let mut text = Vec::from_iter(arguments.iter().map(|it| it.to_vec()).chain(variables)).join(&b'\n');
    let words = text.split(u8::is_ascii_whitespace);
    let files = words.filter_map(|word| OPTION_FILES.iter().find_map(|it| word.strip_prefix(it.as_bytes())));
    // Reading a pipe would take its content away from the JVM.
    let files = files.map(OsStr::from_bytes).filter(|path| std::path::Path::new(path).is_file());
    for file in Vec::from_iter(files.filter_map(|path| std::fs::File::open(path).ok())) {
        text.push(b'\n');
        let _ = file.take(LARGEST_OPTION_FILE).read_to_end(&mut text);
    }
    text.into_iter().map(|byte| if byte.is_ascii_whitespace() { b'\n' } else { byte }).chain(*b"\n").collect()
}

/// The minimal variant of HotSpot has no JVMTI.
fn has_only_minimal_jvm() -> bool {
    let libraries = os::executable().with_file_name("../lib");
    libraries.join("minimal").exists() && !libraries.join("server").exists()
}

/// The arguments to start with in place of `given`, with a null after them. `tools_own` are those that are built into
/// a command such as `javac`, which takes an option for the JVM only with `-J`.
pub fn arguments(
    given: &[*const c_char],
    tools_own: &[*const c_char],
    is_tool: bool,
) -> Option<&'static [*const c_char]> {
    let (me, (program, rest)) = (covering_thread()?, given.split_first()?);
    // SAFETY: the launcher passes terminated strings.
    let words = rest.iter().chain(tools_own).map(|&word| unsafe { CStr::from_ptr(word) }.to_bytes());
    let text = options_text(&Vec::from_iter(words));
    let has = |part: &&str| text.windows(part.len()).any(|window| window == part.as_bytes());
    let names_agent = text.split(|&byte| byte == b'\n').any(|word| {
        word.strip_prefix(b"-J").unwrap_or(word).starts_with(b"-agentpath:")
            && word.ends_with(b"libdimmunix.so")
    });
    if names_agent || WITHOUT_AGENT.iter().any(has) || has_only_minimal_jvm() {
        return None;
    }
    // The JVM would not start without its agent, and the program may pass its own options on to a child.
    let path = os::current_directory().join(embedded_module::own_path()?);
    let (is_readable, path) = (std::fs::File::open(&path).is_ok(), path.into_os_string().into_vec());
    if !is_readable || path.contains(&b'=') {
        warn(
            me,
            "the library's file cannot be read, or its path has an equals sign, which a JVM cannot take",
        );
        return None;
    }
    let prefix: &[u8] = if is_tool { b"-J-agentpath:" } else { b"-agentpath:" };
    let option = CString::new([prefix, &path].concat()).ok()?.into_raw();
    Some([&[*program, option], rest, &[std::ptr::null()]].concat().leak())
}
