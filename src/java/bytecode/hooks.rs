//! The class whose methods rewritten code calls. It is in `java.lang`, which every module and class loader can see.
//!
//! A *token* stands for a thread's claim in a signature, and is 0 for none. In Java the class would be:
//!
//! ```java
//! public final class DimmunixHooks {
//!     private static boolean ready;
//!
//!     public static int enter(Object lock, int token, int site) {
//!         if (token != 0 || lock == null || !ready || Thread.currentThread().isVirtual()) return token;
//!         return claim(lock, System.identityHashCode(lock), site);
//!     }
//!     public static int exit(int token) { if (token != 0) release(token); return 0; }
//!     public static int exitUnless(boolean isLocked, int token) { return isLocked ? token : exit(token); }
//!     public static Object same(Object lock) { return lock; }
//!
//!     public static native void beforeAwait(Object condition, int token);
//!     public static native void afterAwait(Object condition, int token);
//!     private static native int claim(Object lock, int hash, int site);
//!     private static native void release(int token);
//! }
//! ```

use super::bytes::{Result, Writer};
use super::class_file::{self, Attribute, Code, FINAL, MAGIC, Method, NATIVE, PRIVATE, PUBLIC, STATIC};
use super::opcodes::*;
use super::pool::Additions;
use alloc::vec;
use alloc::vec::Vec;

/// A name and a descriptor.
pub type Hook = (&'static str, &'static str);

pub const CLASS: &str = "java/lang/DimmunixHooks";
pub const READY: Hook = ("ready", "Z");
pub const ENTER: Hook = ("enter", "(Ljava/lang/Object;II)I");
pub const EXIT: Hook = ("exit", "(I)I");
pub const EXIT_UNLESS: Hook = ("exitUnless", "(ZI)I");
pub const SAME: Hook = ("same", "(Ljava/lang/Object;)Ljava/lang/Object;");
pub const BEFORE_AWAIT: Hook = ("beforeAwait", "(Ljava/lang/Object;I)V");
pub const AFTER_AWAIT: Hook = ("afterAwait", "(Ljava/lang/Object;I)V");
pub const CLAIM: Hook = ("claim", "(Ljava/lang/Object;II)I");
pub const RELEASE: Hook = ("release", "(I)V");

const JAVA_8: u32 = 52;

fn with_constant(opcode: u8, index: u16) -> Vec<u8> {
    [&[opcode], &index.to_be_bytes()[..]].concat()
}

fn member(pool: &mut Additions, access: u16, (name, descriptor): Hook) -> Result<Method<'static>> {
    let (name, descriptor) = (pool.utf8(name.as_bytes())?, pool.utf8(descriptor.as_bytes())?);
    Ok(Method { access: access | STATIC, name, descriptor, attributes: Vec::new() })
}

/// A public method. Each test leaves a value for its branch, which skips `usual` and goes to `last`.
fn method(
    pool: &mut Additions,
    hook: Hook,
    tests: &[(Vec<u8>, u8)],
    usual: &[u8],
    last: &[u8],
) -> Result<Method<'static>> {
    let label = tests.iter().map(|(value, _)| value.len() + 3).sum::<usize>() + usual.len();
    let (mut bytes, mut attributes) = (Vec::new(), Vec::new());
    for (value, branch) in tests {
        bytes.extend(value);
        bytes.extend(with_constant(*branch, (label - bytes.len()) as u16));
    }
    bytes.extend(usual.iter().chain(last));
    if !tests.is_empty() {
        // One frame, which is the same as at the start. Its type is its offset.
        attributes
            .push(Attribute { name: pool.utf8(b"StackMapTable")?, content: vec![0, 1, label as u8].into() });
    }
    let code = Code { max_stack: 3, max_locals: 3, bytes: bytes.into(), handlers: Vec::new(), attributes };
    let attributes = vec![Attribute { name: pool.utf8(b"Code")?, content: code.to_bytes()?.into() }];
    Ok(Method { attributes, ..member(pool, PUBLIC, hook)? })
}

/// A claim belongs to a kernel thread, and a virtual thread can move between those. So it makes none.
fn enter(pool: &mut Additions, has_virtual_threads: bool) -> Result<Method<'static>> {
    let mut using = |opcode, class, member| pool.member(class, member).map(|it| with_constant(opcode, it));
    let mut tests =
        vec![(vec![ILOAD, 1], IFNE), (vec![ALOAD_0], IFNULL), (using(GETSTATIC, CLASS, READY)?, IFEQ)];
    if has_virtual_threads {
        let current = using(INVOKESTATIC, "java/lang/Thread", ("currentThread", "()Ljava/lang/Thread;"))?;
        tests.push((
            [current, using(INVOKEVIRTUAL, "java/lang/Thread", ("isVirtual", "()Z"))?].concat(),
            IFNE,
        ));
    }
    let hash = using(INVOKESTATIC, "java/lang/System", ("identityHashCode", "(Ljava/lang/Object;)I"))?;
    let usual =
        [vec![ALOAD_0, ALOAD_0], hash, vec![ILOAD, 2], using(INVOKESTATIC, CLASS, CLAIM)?, vec![IRETURN]];
    method(pool, ENTER, &tests, &usual.concat(), &[ILOAD, 1, IRETURN])
}

pub fn class_file(has_virtual_threads: bool) -> Result<Vec<u8>> {
    let pool = &mut Additions::default();
    let mut calling = |local, hook| {
        pool.member(CLASS, hook)
            .map(|index| [vec![ILOAD, local], with_constant(INVOKESTATIC, index)].concat())
    };
    let (release, exit) = (calling(0, RELEASE)?, [calling(1, EXIT)?, vec![IRETURN]].concat());
    let methods = [
        enter(pool, has_virtual_threads)?,
        method(pool, EXIT, &[(vec![ILOAD, 0], IFEQ)], &release, &[ICONST_0, IRETURN])?,
        method(pool, EXIT_UNLESS, &[(vec![ILOAD, 0], IFNE)], &exit, &[ILOAD, 1, IRETURN])?,
        method(pool, SAME, &[], &[], &[ALOAD_0, ARETURN])?,
        member(pool, PUBLIC | NATIVE, BEFORE_AWAIT)?,
        member(pool, PUBLIC | NATIVE, AFTER_AWAIT)?,
        member(pool, PRIVATE | NATIVE, CLAIM)?,
        member(pool, PRIVATE | NATIVE, RELEASE)?,
    ];
    let fields = [member(pool, PRIVATE, READY)?];
    let header = [PUBLIC | FINAL, pool.class(CLASS.as_bytes())?, pool.class(b"java/lang/Object")?, 0];
    let mut out = [MAGIC, JAVA_8].map(u32::to_be_bytes).concat();
    pool.write(&[], &mut out)?;
    header.into_iter().for_each(|value| out.u16(value));
    class_file::write_members(&fields, &mut out)?;
    class_file::write_members(&methods, &mut out)?;
    out.u16(0);
    Ok(out)
}
