//! The agent's start, and the events of the JVM.
//!
//! Without a signature it asks for nothing that changes how the JVM compiles code or loads classes.

use crate::archive::{self, Archive};
use crate::avoid::{claims, reflection, sites, transform};
use crate::detect::{shutdown, watcher};
use crate::interface::Library;
use crate::jvm::jvmti::{Capability, Event};
use crate::jvm::{JavaVm, Jni, Jvm, Jvmti, Method, Object};
use crate::library::{self, contained, library};
use crate::methods::EARLY_CLASSES;
use crate::once::Once;
use alloc::vec::Vec;
use core::ffi::{CStr, c_char};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

/// Before this release, HotSpot turns its escape analysis off for an agent that may ask which monitors a thread owns.
const OWNED_MONITORS_ARE_FREE: i32 = 16;
/// Before this one, Java code runs before an agent can define a class.
const HAS_EARLY_START: i32 = 9;
/// From this one on, an archive can have linked classes. The JVM then refuses it if an agent asks for an early start.
/// It also prints errors if it cannot use an archive that the user has named.
const HAS_LINKED_ARCHIVES: i32 = 24;

/// It is set if there are sites, and their methods can be rewritten.
static AVOIDING: Once<JavaVm> = Once::new();
static HAS_STARTED: AtomicBool = AtomicBool::new(false);

#[unsafe(no_mangle)]
extern "C" fn dimmunix_java_start(vm: JavaVm, library: &'static &'static dyn Library) {
    library::set(library);
    contained(|| on_load(vm));
}

fn on_load(vm: JavaVm) {
    let Some(ti) =
        vm.jvmti().filter(|ti| ti.add(Capability::ContendedMonitor) && ti.add(Capability::MonitorInfo))
    else {
        return library()
            .warn("this JVM does not show its monitors to an agent, so Java's locks are not covered");
    };
    let name = ti.property(c"java.vm.name");
    let is_hotspot = name.starts_with("OpenJDK") || name.contains("HotSpot");
    for optional in [Capability::SourceFileName, Capability::LineNumbers] {
        ti.add(optional);
    }
    let archive = archive::of_this_jvm();
    let may_be_linked = archive != Archive::Default && ti.major_version() >= HAS_LINKED_ARCHIVES;
    // It shows the start of the JVM's first threads, such as the one that runs finalizers.
    if !may_be_linked {
        ti.add(Capability::EarlyVmStart);
    }
    // An older JVM would give up its archive for this, so there it is added later.
    if ti.major_version() >= HAS_EARLY_START {
        ti.add(Capability::TagObjects);
    }
    if !is_hotspot || ti.major_version() >= OWNED_MONITORS_ARE_FREE {
        ti.add(Capability::OwnedMonitorDepth);
    }
    set_callbacks(ti);
    [Event::VmInit, Event::VmDeath, Event::ThreadStart].into_iter().for_each(|event| ti.enable(event, true));
    // Android's runtime has no constant pool to show, since its code is no class file.
    if ti.add(Capability::ConstantPool) && ti.add(Capability::Bytecodes) && is_hotspot {
        sites::load();
    }
    if !sites::all().is_empty() {
        prepare_avoidance(vm, ti, may_be_linked || archive == Archive::Needed);
    }
}

fn prepare_avoidance(vm: JavaVm, ti: Jvmti, needs_archive: bool) {
    let wraps = sites::all().iter().any(|it| it.place.index.is_none());
    if !ti.add(Capability::NativeMethodBindEvents) || wraps && !reflection::prepare(ti) {
        return library().warn("this JVM cannot run rewritten methods, so Java's deadlocks are not avoided");
    }
    ti.enable(Event::NativeMethodBind, true);
    ti.enable(Event::VmStart, true);
    if sites::any_for_monitors(true) && ti.add(Capability::MonitorEvents) {
        [Event::MonitorWait, Event::MonitorWaited].into_iter().for_each(|event| ti.enable(event, true));
    }
    // This keeps the JVM from using its archive of classes, so it is only for a site in one of its first classes.
    match sites::all().iter().find(|it| it.place.is_early) {
        Some(site) if needs_archive => {
            site.warn("the JVM was told to take its first classes from an archive")
        }
        Some(site) if ti.major_version() < HAS_EARLY_START => {
            site.warn("this JVM runs it before it calls any agent")
        }
        Some(_) => {
            ti.add(Capability::AllClassHookEvents);
            ti.add(Capability::EarlyClassHookEvents);
            ti.enable(Event::ClassFileLoadHook, true);
        }
        None => {}
    }
    AVOIDING.set(vm);
}

fn set_callbacks(ti: Jvmti) {
    // SAFETY: each takes the first of its event's parameters.
    unsafe {
        ti.set_callbacks(&[
            (Event::VmStart, on_vm_start as _),
            (Event::VmInit, on_vm_init as _),
            (Event::VmDeath, on_vm_death as _),
            (Event::ThreadStart, on_thread_start as _),
            (Event::ClassFileLoadHook, on_class_file as _),
            (Event::NativeMethodBind, on_native_bind as _),
            (Event::MonitorWait, on_wait as _),
            (Event::MonitorWaited, on_waited as _),
        ]);
    }
}

extern "C" fn on_vm_start(ti: Jvmti, jni: Jni) {
    HAS_STARTED.store(true, Relaxed);
    if contained(|| claims::define_hooks(Jvm { jni, ti })) == Some(None) {
        library().warn("the JVM has refused the agent's class, so Java's deadlocks are not avoided");
    }
}

extern "C" fn on_vm_init(ti: Jvmti, jni: Jni) {
    let jvm = Jvm { jni, ti };
    let start = || {
        ti.add(Capability::TagObjects).then_some(())?;
        on_thread_start(ti);
        // Only avoidance needs them. On Android they would take a large part of the app's global references.
        if ti.has(Capability::ConstantPool) {
            EARLY_CLASSES
                .set(ti.loaded_classes().into_iter().filter_map(|class| jvm.global(class)).collect());
        }
        // A later environment sees a class after the agents of all earlier ones, and so as it is going to run.
        if let Some(last) = AVOIDING.get().filter(|_| claims::are_hooks_defined()).and_then(|vm| vm.jvmti()) {
            last.add(Capability::Bytecodes);
            set_callbacks(last);
            last.enable(Event::ClassFileLoadHook, true);
            ti.enable(Event::ClassFileLoadHook, false);
            claims::begin(jvm);
        }
        shutdown::prepare(ti);
        ti.run_agent_thread(jvm.new_thread(ti.top_thread_group()?, "Dimmunix")?, watch)
    };
    if contained(|| jvm.in_frame(start).flatten()) == Some(None) {
        library().warn("the JVM has not started the agent's thread, so Java's deadlocks are not detected");
    }
}

extern "C" fn on_vm_death(ti: Jvmti) {
    shutdown::begin(ti);
}

extern "C" fn watch(ti: Jvmti, jni: Jni, _: usize) {
    let jvm = Jvm { jni, ti };
    // It leaves itself out of its looks.
    ti.set_own_id(0);
    let field =
        || jvm.in_frame(|| jvm.field(jvm.class_of(ti.current_thread()?), "parkBlocker", "L", false))?;
    watcher::run(jvm, contained(field).flatten().map(|(_, field)| field));
}

extern "C" fn on_thread_start(ti: Jvmti) {
    ti.set_own_id(library().register_thread());
}

extern "C" fn on_class_file(
    ti: Jvmti,
    _: Option<Jni>,
    redefined: Option<Object>,
    _loader: Option<Object>,
    name: *const c_char,
    _protection_domain: Option<Object>,
    length: i32,
    bytes: *const u8,
    new_length: &mut i32,
    new_bytes: &mut *mut u8,
) {
    // SAFETY: the name is null or terminated, and the class file has that length.
    let (name, bytes) = unsafe {
        (
            (!name.is_null()).then(|| CStr::from_ptr(name).to_bytes()),
            core::slice::from_raw_parts(bytes, length as usize),
        )
    };
    let rewrite = || {
        let wrapped = redefined.map(|class| reflection::wrapped_methods(ti, class)).unwrap_or_default();
        let wrapped = Vec::from_iter(wrapped.into_iter().map(|method| ti.method_name(method)));
        let was_wrapped =
            |name: &str, descriptor: &str| wrapped.iter().any(|it| it.0 == name && it.1 == descriptor);
        let new = transform::class(name, bytes, redefined.and(Some(&was_wrapped)))?;
        (*new_bytes, *new_length) = (ti.hand_over(&new)?, new.len() as i32);
        Some(())
    };
    // The first classes are loaded before the hooks can be defined, and run only after that.
    if claims::are_hooks_defined() || !HAS_STARTED.load(Relaxed) {
        contained(rewrite);
    }
}

extern "C" fn on_native_bind(
    ti: Jvmti,
    _: Option<Jni>,
    _: Option<Object>,
    method: Method,
    old: usize,
    new: &mut usize,
) {
    let replacement = || reflection::replacement(old).or_else(|| claims::replacement(ti, method));
    contained(replacement).flatten().inspect(|&replacement| *new = replacement);
}

extern "C" fn on_wait(ti: Jvmti, _: Jni, _thread: Object, monitor: Option<Object>) {
    monitor.inspect(|&monitor| claims::before_wait(ti, monitor));
}

extern "C" fn on_waited() {
    claims::after_wait();
}
