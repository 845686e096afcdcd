//! What a redirected import leads to: a stub that tracks the call, and then makes it.
//!
//! Each stub stands for one function at one address. A function's arguments are passed on as four words, which fits
//! every function in `immunity::lock_families`.

use super::registration;
use crate::immunity::lock_families::{Action, Function};
use crate::runtime::ops::other_locks::{self, Initializer};
use crate::runtime::threads::held_list::Listed;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::lock::Mode;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Acquire;

const STUBS: usize = 128;
pub const STUB_SIZE: usize = 16;

/// Without an unwinder of our own, an exception passes only frames that do not expect one.
#[cfg(panic = "unwind")]
type Real = extern "C-unwind" fn(usize, usize, usize, usize) -> usize;
#[cfg(panic = "abort")]
type Real = extern "C" fn(usize, usize, usize, usize) -> usize;

struct Binding {
    function: &'static Function,
    address: usize,
}

static BINDINGS: [AtomicRef<Binding>; STUBS] = [const { AtomicRef::none() }; _];

indexed_stubs!(stubs, STUBS, dispatch);

/// The stub for the function at `address`. `None` if all are taken.
pub fn stub_for(function: &'static Function, address: usize) -> Option<usize> {
    let is_its = |slot: &AtomicRef<Binding>| {
        let bound =
            slot.get().unwrap_or_else(|| slot.get_or_set(Box::leak(Box::new(Binding { function, address }))));
        bound.address == address && bound.function.pattern == function.pattern
    };
    BINDINGS.iter().position(is_its).map(|index| stubs as *const () as usize + index * STUB_SIZE)
}

pub fn is_stub(address: usize) -> bool {
    address.wrapping_sub(stubs as *const () as usize) < STUBS * STUB_SIZE
}

/// Stands in for the program's initializer. Its argument is the address of a [`Callback`].
#[cfg(panic = "unwind")]
extern "C-unwind" fn run_initializer(callback: &Callback) -> usize {
    run(callback)
}

#[cfg(panic = "abort")]
extern "C" fn run_initializer(callback: &Callback) -> usize {
    run(callback)
}

struct Callback<'a> {
    initializer: &'a Initializer,
    function: usize,
    argument: usize,
}

#[inline(always)]
fn run(callback: &Callback) -> usize {
    // SAFETY: the program's own function, which takes one argument.
    let function = unsafe { std::mem::transmute::<usize, Real>(callback.function) };
    callback.initializer.run(|| function(callback.argument, 0, 0, 0))
}

extern "C-unwind" fn dispatch(a: usize, b: usize, c: usize, d: usize, site: usize, index: u32) -> usize {
    let Some(&Binding { function, address }) = BINDINGS[index as usize % STUBS].get() else { return 0 };
    // SAFETY: see the module.
    let real = unsafe { std::mem::transmute::<usize, Real>(address) };
    let Some(me) = registration::me().and_then(|_| registration::tracked()) else { return real(a, b, c, d) };
    // The one lock of its kind is named by an address of ours.
    let object = function.argument.map(|index| [a, b, c, d][index]);
    let (call, primitive) = (|| real(a, b, c, d), function.primitive);
    let lock = |mode| Listed { address: object.unwrap_or(BINDINGS.as_ptr() as usize), primitive, mode };
    let may_be_held = || {
        object.is_none_or(|object| {
            // SAFETY: the program passes a lock.
            !function.shows_state || unsafe { &*(object as *const AtomicU32) }.load(Acquire) != 0
        })
    };
    match function.action {
        _ if object == Some(0) => call(),
        Action::Lock(mode) => other_locks::acquire(me, lock(mode), site, &may_be_held, &|| (call(), true)),
        Action::Try(mode) => {
            let result = call();
            other_locks::after_try(me, lock(mode), site, result as u8 != 0);
            result
        }
        Action::Unlock => other_locks::release(me, lock(Mode::Mutex).address, call).0,
        Action::Wait => other_locks::while_released(me, lock(Mode::Mutex).address, call),
        Action::BeginInitialization => {
            other_locks::acquire(me, lock(Mode::Mutex), site, &may_be_held, &|| {
                let result = call();
                (result, result as u8 != 0)
            })
        }
        Action::RunInitializer => Initializer::wait_or_run(me, a, site, &may_be_held, &|initializer| {
            let callback = Callback { initializer, function: b, argument: c };
            real(a, run_initializer as *const () as usize, &raw const callback as usize, d)
        }),
    }
}
