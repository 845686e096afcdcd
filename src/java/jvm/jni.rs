//! JNI. No function here leaves an exception pending.

use super::handles::{Field, JavaVm, Jvm, Jvmti, Method, Object};
use crate::bytecode::hooks::Hook;
use alloc::ffi::CString;
use core::ptr::null;

const JVMTI_1_2: i32 = 0x3001_0200;
/// The most that HotSpot accepts. It only tells `-Xcheck:jni` what to expect.
const LOCAL_REFERENCES: i32 = 1 << 16;

/// Calls a function of JNI, whose index is its position in jni.h.
macro_rules! jni {
    ($jvm:expr, $($rest:tt)*) => {
        // SAFETY: each use has the types of its function, and `jvm` says why the handles are valid.
        unsafe { call!($jvm.jni, $($rest)*) }
    };
}

fn terminated(text: &str) -> CString {
    CString::new(text).unwrap_or_default()
}

impl JavaVm {
    /// A new environment, with capabilities and callbacks of its own.
    pub fn jvmti(self) -> Option<Jvmti> {
        let mut environment = None::<Jvmti>;
        // SAFETY: this is `GetEnv`.
        unsafe { call!(self, 6, i32, &raw mut environment, JVMTI_1_2) };
        environment
    }
}

impl Jvm {
    /// `None` if the call that gave `result` has thrown.
    fn checked<T>(self, result: T) -> Option<T> {
        let has_thrown = jni!(self, 228, bool);
        if has_thrown {
            jni!(self, 17, ());
        }
        (!has_thrown).then_some(result)
    }

    /// Frees the references that `body` gets.
    pub fn in_frame<T>(self, body: impl FnOnce() -> T) -> Option<T> {
        self.checked(jni!(self, 19, i32, LOCAL_REFERENCES)).filter(|&status| status == 0)?;
        let result = body();
        jni!(self, 20, usize, 0usize);
        Some(result)
    }

    /// A reference for all threads and for good.
    pub fn global(self, object: Object) -> Option<Object> {
        jni!(self, 21, Option<Object>, object)
    }

    pub fn define_boot_class(self, name: &str, bytes: &[u8]) -> Option<Object> {
        let (name, length) = (terminated(name), bytes.len() as i32);
        self.checked(jni!(self, 5, Option<Object>, name.as_ptr(), 0usize, bytes.as_ptr(), length))?
    }

    /// It loads and initializes the class.
    pub fn find_class(self, name: &str) -> Option<Object> {
        let name = terminated(name);
        self.checked(jni!(self, 6, Option<Object>, name.as_ptr()))?
    }

    pub fn class_of(self, object: Object) -> Object {
        jni!(self, 31, Object, object)
    }

    pub fn superclass(self, class: Object) -> Option<Object> {
        jni!(self, 10, Option<Object>, class)
    }

    /// A class counts as its own subtype.
    pub fn is_subtype(self, class: Object, supertype: Object) -> bool {
        jni!(self, 11, bool, class, supertype)
    }

    pub fn is_instance(self, object: Object, class: Object) -> bool {
        jni!(self, 32, bool, object, class)
    }

    pub fn is_same(self, a: Object, b: Object) -> bool {
        jni!(self, 24, bool, a, b)
    }

    pub fn method(self, class: Object, (name, descriptor): Hook, is_static: bool) -> Option<Method> {
        let (name, descriptor) = (terminated(name), terminated(descriptor));
        let index = if is_static { 113 } else { 33 };
        self.checked(jni!(self, index, Option<Method>, class, name.as_ptr(), descriptor.as_ptr()))?
    }

    pub fn reflected(self, class: Object, method: Method, is_static: bool) -> Option<Object> {
        self.checked(jni!(self, 9, Option<Object>, class, method, is_static))?
    }

    /// A `java.lang.Thread` that has not started. Its name keeps the program's threads from being renumbered.
    pub fn new_thread(self, group: Object, name: &str) -> Option<Object> {
        let (class, name) = (self.find_class("java/lang/Thread")?, terminated(name));
        let constructor =
            self.method(class, ("<init>", "(Ljava/lang/ThreadGroup;Ljava/lang/String;)V"), false)?;
        let name = self.checked(jni!(self, 167, Option<Object>, name.as_ptr()))??;
        let arguments = [group, name].map(|object| object.0.get() as u64);
        self.checked(jni!(self, 30, Option<Object>, class, constructor, arguments.as_ptr()))?
    }

    /// Calls a static method that takes an object and returns a boolean.
    pub fn test(self, class: Object, method: Method, argument: Object) -> Option<bool> {
        let argument = argument.0.get() as u64;
        self.checked(jni!(self, 119, bool, class, method, &raw const argument))
    }

    /// Calls a static method of at most four parameters with null or 0 for each, and drops its result.
    pub fn call_with_zeros(self, class: Object, method: Method) -> Option<()> {
        let (arguments, index) =
            ([0u64; 4], if self.ti.method_name(method).1.ends_with('V') { 143 } else { 131 });
        jni!(self, index, (), class, method, arguments.as_ptr());
        self.checked(())
    }

    /// Calls a method that takes nothing and returns an int.
    pub fn call_for_int(self, object: Object, method: Method) -> Option<i32> {
        self.checked(jni!(self, 51, i32, object, method, null::<u64>()))
    }

    /// Calls a method that takes an int, and returns a boolean or, with `is_void`, nothing.
    pub fn call_with_int(self, object: Object, method: Method, is_void: bool, argument: i32) -> Option<()> {
        let argument = u64::from(argument as u32);
        jni!(self, if is_void { 63 } else { 39 }, (), object, method, &raw const argument);
        self.checked(())
    }

    pub fn object_field(self, object: Object, field: Field) -> Option<Object> {
        jni!(self, 95, Option<Object>, object, field)
    }

    pub fn static_object_field(self, class: Object, field: Field) -> Option<Object> {
        jni!(self, 145, Option<Object>, class, field)
    }

    pub fn int_field(self, object: Object, field: Field) -> i32 {
        jni!(self, 100, i32, object, field)
    }

    pub fn set_int_field(self, object: Object, field: Field, value: i32) {
        jni!(self, 109, (), object, field, value);
    }

    pub fn set_static_flag(self, class: Object, field: Field) {
        jni!(self, 155, (), class, field, true);
    }

    /// Those of an array of objects that are not null.
    pub fn elements(self, array: Object) -> impl Iterator<Item = Object> {
        let length = jni!(self, 171, i32, array);
        (0..length).filter_map(move |index| self.checked(jni!(self, 173, Option<Object>, array, index))?)
    }
}
