//! What a JVM's options say of its archive of classes.
//!
//! JVMTI does not show the options, and those of an embedded JVM are in no command line. But HotSpot exports a table of
//! its variables for debuggers, and the lists of options are among them.

use crate::library::library;
use alloc::vec::Vec;
use core::ffi::{CStr, c_char};

#[derive(Clone, Copy, PartialEq)]
pub enum Archive {
    Default,
    /// The user has named one.
    Named,
    /// Without its archive, it would refuse to start.
    Needed,
}

/// The first of these that is a part of some option counts.
const SIGNS: [(&str, Archive); 5] = [
    ("-Xshare:on", Archive::Needed),
    ("+RequireSharedSpaces", Archive::Needed),
    ("AOTMode=on", Archive::Needed),
    ("AOTCache=", Archive::Named),
    ("SharedArchiveFile=", Archive::Named),
];

/// The address of a static field of HotSpot's class `Arguments`.
fn field(name: &CStr) -> Option<usize> {
    // SAFETY: HotSpot's variables of these names are a pointer and 64-bit numbers.
    let value = |name| library().exported(name).map(|address| unsafe { *(address as *const usize) });
    let (table, stride) = (value("gHotSpotVMStructs")?, value("gHotSpotVMStructEntryArrayStride")?);
    let [class_at, name_at, address_at] = [
        value("gHotSpotVMStructEntryTypeNameOffset")?,
        value("gHotSpotVMStructEntryFieldNameOffset")?,
        value("gHotSpotVMStructEntryAddressOffset")?,
    ];
    // SAFETY: an entry has pointers at those offsets. Its names are terminated, except in the last, where they are null.
    unsafe {
        let word = |address: usize| *(address as *const usize);
        let text = |address: usize| CStr::from_ptr(word(address) as *const c_char);
        let entries = (0..).map(|index| table + index * stride);
        entries
            .take_while(|entry| word(entry + class_at) != 0)
            .find(|entry| text(entry + class_at) == c"Arguments" && text(entry + name_at) == name)
            .map(|entry| word(entry + address_at))
    }
}

fn options(array: &CStr, count: &CStr) -> Option<Vec<&'static CStr>> {
    // SAFETY: the fields are a `char**` and an `int`, and the JVM has parsed its options before it loads an agent.
    unsafe {
        let (array, count) =
            (*(field(array)? as *const *const *const c_char), *(field(count)? as *const i32));
        Some((0..count as usize).map(|index| CStr::from_ptr(*array.add(index))).collect())
    }
}

pub fn of_this_jvm() -> Archive {
    // The second list has those from a file that `-XX:Flags` names.
    let lists =
        [options(c"_jvm_args_array", c"_num_jvm_args"), options(c"_jvm_flags_array", c"_num_jvm_flags")];
    let has =
        |sign: &str| lists.iter().flatten().flatten().any(|option| option.to_string_lossy().contains(sign));
    SIGNS.iter().find(|(sign, _)| has(sign)).map_or(Archive::Default, |&(_, archive)| archive)
}
