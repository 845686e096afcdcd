//! The native methods of the class in `bytecode::hooks`: a thread claims its place in a signature, or gives it up.
//!
//! A claim comes before the lock is asked for, since a monitor cannot be given back. It names the lock by an identity
//! hash, and that is also its token. Like any lock, a claim ends for the time of a wait that releases it.

use super::sites;
use crate::bytecode::hooks::{self, Hook};
use crate::bytecode::locking::Family;
use crate::bytecode::rewrite::SiteCode;
use crate::interface::{Claim, OnRefusal, Site};
use crate::jvm::{Field, Jni, Jvm, Jvmti, Method, Object};
use crate::library::{contained, library};
use crate::locks::{self, Synchronizer};
use crate::once::Once;
use alloc::format;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use core::time::Duration;

/// A thread that yields at the end of `Object.wait` may be next in line for the monitor, and so keeps others out.
const LONGEST_YIELD_AFTER_WAIT: Duration = Duration::from_secs(1);
/// No identity hash has this bit.
const UNKNOWN_LOCK: u32 = 1 << 31;

/// What is looked up once, before the first claim.
struct Known {
    ti: Jvmti,
    thread_class: Object,
    holds_lock: Method,
    /// Each of [`locks::VIEWS`], with the field that has its synchronizer.
    views: Vec<(Object, Field)>,
}

static ARE_HOOKS_DEFINED: AtomicBool = AtomicBool::new(false);
static KNOWN: Once<Known> = Once::new();
/// By the hash of a lock or a view: that hash in the upper half, and its synchronizer's in the lower.
static SYNCHRONIZERS: [AtomicU64; 4096] = [const { AtomicU64::new(0) }; _];

const NATIVES: [(Hook, *const ()); 4] = [
    (hooks::CLAIM, claim as _),
    (hooks::RELEASE, release as _),
    (hooks::BEFORE_AWAIT, before_await as _),
    (hooks::AFTER_AWAIT, after_await as _),
];

/// It has to come before any rewritten code runs.
pub fn define_hooks(jvm: Jvm) -> Option<()> {
    jvm.define_boot_class(hooks::CLASS, &hooks::class_file(jvm.ti.major_version() >= 21).ok()?)?;
    ARE_HOOKS_DEFINED.store(true, Relaxed);
    Some(())
}

pub fn are_hooks_defined() -> bool {
    ARE_HOOKS_DEFINED.load(Relaxed)
}

/// The function to bind to a native method of the hooks' class. HotSpot warns of `RegisterNatives` in its own packages.
/// So the library exports a function for each, which does nothing and is replaced when the JVM has found it.
pub fn replacement(ti: Jvmti, method: Method) -> Option<usize> {
    let (name, _) = ti.method_name(method);
    let (_, function) = NATIVES.into_iter().find(|(hook, _)| hook.0 == name)?;
    (ti.class_name(ti.declaring_class(method)?) == hooks::CLASS).then_some(function as usize)
}

/// Lets rewritten code make claims. The JVM is ready to run the program.
pub fn begin(jvm: Jvm) -> Option<()> {
    let thread_class = jvm.global(jvm.find_class("java/lang/Thread")?)?;
    let holds_lock = jvm.method(thread_class, ("holdsLock", "(Ljava/lang/Object;)Z"), true)?;
    let view = |name: &&str| {
        let class = jvm.global(jvm.find_class(&format!("{}{name}", locks::PACKAGE))?)?;
        Some((class, jvm.field(class, "sync", "L", false)?.1))
    };
    let views = locks::VIEWS.iter().filter(|_| sites::any_for_monitors(false)).filter_map(view).collect();
    let class = jvm.find_class(hooks::CLASS)?;
    // Finding a native method runs Java code, which may itself have been rewritten. So that is done now.
    NATIVES
        .into_iter()
        .try_for_each(|(hook, _)| jvm.call_with_zeros(class, jvm.method(class, hook, true)?))?;
    KNOWN.set(Known { ti: jvm.ti, thread_class, holds_lock, views });
    let (_, ready) = jvm.field(class, hooks::READY.0, hooks::READY.1, true)?;
    jvm.set_static_flag(class, ready);
    Some(())
}

fn jvm_of(jni: Jni) -> Option<(Jvm, &'static Known)> {
    KNOWN.get().map(|known| (Jvm { jni, ti: known.ti }, known))
}

fn synchronizer(jni: Jni, lock: Object) -> Option<Synchronizer> {
    let (jvm, known) = jvm_of(jni)?;
    let &(_, field) = known.views.iter().find(|&&(class, _)| jvm.is_instance(lock, class))?;
    jvm.object_field(lock, field).map(Synchronizer)
}

/// One that differs from every other claim's, so that any other thread counts as having another lock.
fn unknown_lock() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    NEXT.fetch_add(1, Relaxed) | UNKNOWN_LOCK
}

#[inline(always)]
fn name_of_lock(jni: Jni, lock: Object, hash: u32) -> u32 {
    let slot = &SYNCHRONIZERS[hash as usize % SYNCHRONIZERS.len()];
    let known = slot.load(Relaxed);
    if known >> 32 == u64::from(hash) {
        return known as u32;
    }
    let Some((synchronizer, known)) = synchronizer(jni, lock).zip(KNOWN.get()) else { return unknown_lock() };
    let name = known.ti.identity_hash(synchronizer.0);
    slot.store(u64::from(hash) << 32 | u64::from(name), Relaxed);
    name
}

fn is_held(jni: Jni, lock: Object, family: Family) -> Option<bool> {
    let (jvm, known) = jvm_of(jni)?;
    match family {
        Family::Monitor => jvm.test(known.thread_class, known.holds_lock, lock),
        Family::Lock => jvm.in_frame(|| {
            let (lock, me) = (synchronizer(jni, lock)?, jvm.ti.current_thread()?);
            Some(lock.owner(jvm).is_some_and(|owner| jvm.is_same(owner, me)) || lock.is_read_by(jvm, me))
        })?,
        Family::Wrapper => None,
    }
}

/// Taking a lock once more adds nothing to a cycle.
#[cold]
fn claim_after_refusal(jni: Jni, lock: Object, family: Family, site: Site, name: u32) -> Claim {
    match contained(|| is_held(jni, lock, family)).flatten() {
        Some(true) => Claim::Needless,
        _ => library().claim(site, name, OnRefusal::Yield),
    }
}

extern "C" fn claim(jni: Jni, _: Object, lock: Option<Object>, hash: u32, code: i32) -> u32 {
    let code = SiteCode(code);
    let Some((site, lock)) = sites::all().get(code.number()).zip(lock) else { return 0 };
    let name = match code.family() {
        Family::Monitor => hash,
        Family::Lock => name_of_lock(jni, lock, hash),
        Family::Wrapper => unknown_lock(),
    };
    let outcome = match library().claim(site.site, name, OnRefusal::Fail) {
        Claim::Refused => claim_after_refusal(jni, lock, code.family(), site.site, name),
        outcome => outcome,
    };
    if outcome == Claim::Made { name } else { 0 }
}

extern "C" fn release(_: Jni, _: Object, token: u32) {
    library().release(token);
}

/// The lock of a wrapper is taken to be the one of any condition.
extern "C" fn before_await(jni: Jni, _: Object, condition: Option<Object>, token: u32) {
    let is_its_lock = || {
        let (jvm, _) = jvm_of(jni)?;
        Some(jvm.ti.identity_hash(Synchronizer::of_condition(jvm, condition?)?.0) == token)
    };
    if token & UNKNOWN_LOCK != 0 || token != 0 && contained(is_its_lock) == Some(Some(true)) {
        library().suspend(token);
    }
}

/// Runs `body` with the condition's lock released, just as `await` releases it and takes it again.
fn without_lock(jni: Jni, condition: Object, body: &dyn Fn()) -> Option<()> {
    let (jvm, _) = jvm_of(jni)?;
    let lock = Synchronizer::of_condition(jvm, condition)?.0;
    let method = |hook| jvm.method(jvm.class_of(lock), hook, false);
    let (release, acquire) = (method(("release", "(I)Z"))?, method(("acquire", "(I)V"))?);
    let state = jvm.call_for_int(lock, method(("getState", "()I"))?)?;
    jvm.call_with_int(lock, release, false, state)?;
    body();
    jvm.call_with_int(lock, acquire, true, state)
}

extern "C" fn after_await(jni: Jni, _: Object, condition: Option<Object>, token: u32) {
    let Some(condition) = condition.filter(|_| token != 0) else { return };
    let Some((site, name)) = library().take_suspended() else { return };
    let claim = |on_refusal| library().claim(site, name, on_refusal);
    if claim(OnRefusal::Fail) == Claim::Refused {
        contained(|| without_lock(jni, condition, &|| _ = claim(OnRefusal::Yield)));
        claim(OnRefusal::Force);
    }
}

/// The thread is about to release `monitor` in `Object.wait`.
pub fn before_wait(ti: Jvmti, monitor: Object) {
    if library().has_claims() {
        library().suspend(ti.identity_hash(monitor));
    }
}

/// The thread is about to take that monitor again.
pub fn after_wait() {
    if let Some((site, name)) = library().take_suspended() {
        library().claim(site, name, OnRefusal::YieldFor(LONGEST_YIELD_AFTER_WAIT));
    }
}
