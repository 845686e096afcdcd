//! The handles that a JVM gives out, and the call through one of its tables of functions.

use core::num::NonZeroUsize;

macro_rules! handles {
    ($($(#[$about:meta])* $name:ident,)*) => {$(
        $(#[$about])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        #[repr(transparent)]
        pub struct $name(pub(super) NonZeroUsize);
    )*};
}

handles! {
    JavaVm,
    Jni,
    Jvmti,
    /// A reference. Two different ones may be to the same object.
    Object,
    Method,
    Field,
    RawMonitor,
}

/// Both interfaces, for one thread.
#[derive(Clone, Copy)]
pub struct Jvm {
    pub jni: Jni,
    pub ti: Jvmti,
}

macro_rules! inferred {
    ($argument:expr) => {
        _
    };
}

/// Calls the function with this index in the table of `$handle`. The caller answers for the types.
macro_rules! call {
    ($handle:expr, $index:expr, $result:ty $(, $argument:expr)*) => {{
        let table = *($handle.0.get() as *const *const usize);
        let function = table.add($index).cast::<extern "C" fn(usize $(, inferred!($argument))*) -> $result>();
        (*function)($handle.0.get() $(, $argument)*)
    }};
}
