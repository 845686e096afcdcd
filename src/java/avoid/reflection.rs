//! Keeps the modifier `synchronized` on a wrapped method, as far as `java.lang.reflect` can see.
//!
//! Serialization hashes the modifiers of a class's methods into its default `serialVersionUID`. It gets them, like all
//! reflection, from one native method of `Class`. So that method is bound to a function that corrects its result.

use crate::bytecode::class_file::{STATIC, SYNCHRONIZED};
use crate::bytecode::opcodes::MONITORENTER;
use crate::jvm::{Jni, Jvm, Jvmti, Method, Object};
use crate::library::{contained, library};
use crate::methods::originals;
use crate::once::Once;
use alloc::vec::Vec;

type DeclaredMethods = extern "C" fn(Jni, class: Object, are_public: bool) -> Option<Object>;

static REAL: Once<(Jvmti, DeclaredMethods)> = Once::new();

/// False if the JVM does not have that function.
pub fn prepare(ti: Jvmti) -> bool {
    let Some(address) = library().exported("JVM_GetClassDeclaredMethods") else { return false };
    // SAFETY: every HotSpot gives the function these types.
    REAL.set((ti, unsafe { core::mem::transmute::<usize, DeclaredMethods>(address) }))
}

/// The function to bind in place of the one at `address`.
pub fn replacement(address: usize) -> Option<usize> {
    REAL.get()
        .filter(|(_, real)| *real as usize == address)
        .map(|_| declared_methods as DeclaredMethods as usize)
}

/// Another class loader may have a class of the same name that was left as it is, or was never synchronized.
pub fn wrapped_methods(ti: Jvmti, class: Object) -> Vec<Method> {
    let class_name = ti.class_name(class);
    let wrapped = || originals().filter(|it| it.is_wrapped && it.class == class_name);
    let is_wrapped = |&method: &Method| {
        let (name, descriptor) = ti.method_name(method);
        wrapped().any(|it| (&it.name, &it.descriptor) == (&name, &descriptor))
            && ti.method_access(method) & SYNCHRONIZED == 0
            && ti.bytecodes(method).contains(&MONITORENTER)
    };
    wrapped().next().map(|_| ti.methods(class).into_iter().filter(is_wrapped).collect()).unwrap_or_default()
}

fn correct(jvm: Jvm, class: Object, method: Method, all: Object) -> Option<()> {
    // Asking for the id of a `Method` would initialize its class, so the two are compared by their slots.
    let own = jvm.reflected(class, method, jvm.ti.method_access(method) & STATIC != 0)?;
    let field = |name| jvm.field(jvm.class_of(own), name, "I", false).map(|(_, field)| field);
    let (slot, modifiers) = (field("slot")?, field("modifiers")?);
    let listed = jvm.elements(all).find(|&other| jvm.int_field(other, slot) == jvm.int_field(own, slot))?;
    jvm.set_int_field(listed, modifiers, jvm.int_field(listed, modifiers) | i32::from(SYNCHRONIZED));
    Some(())
}

extern "C" fn declared_methods(jni: Jni, class: Object, are_public: bool) -> Option<Object> {
    let &(ti, real) = REAL.get()?;
    let (jvm, all) = (Jvm { jni, ti }, real(jni, class, are_public)?);
    for method in contained(|| wrapped_methods(ti, class)).unwrap_or_default() {
        contained(|| jvm.in_frame(|| correct(jvm, class, method, all)));
    }
    Some(all)
}
