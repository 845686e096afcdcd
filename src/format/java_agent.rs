//! What the library and its Java agent say to each other.
//!
//! The agent lies inside the library's file. So both are always built by one compiler, and they share one allocator.

use alloc::string::String;
use alloc::vec::Vec;
use core::alloc::GlobalAlloc;
use core::ffi::{CStr, c_void};
use core::time::Duration;

/// The agent's one export. `vm` is a `JavaVM*`, during its `Agent_OnLoad`.
pub type Start = unsafe extern "C" fn(vm: *mut c_void, library: &'static &'static dyn Library);
pub const START: &CStr = c"dimmunix_java_start";

/// How the identity of a [`Frame`] begins.
pub const IDENTITY_PREFIX: &str = "java:";
/// How it ends if the JVM has not shown the method's code, as Android's does not. No thread can yield at such a place.
pub const WITHOUT_CODE: &str = ":nocode";

/// What a Java thread holds or waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Monitor,
    /// The monitor that `Object.wait` needs back.
    MonitorAfterWait,
    /// A `ReentrantLock`, or the write lock of a `ReentrantReadWriteLock`.
    Lock,
    ReadLock,
    /// The lock that `Condition.await` needs back.
    LockAfterAwait,
    /// A waiting writer's place in line.
    Queue,
    /// The right to run a class's static initializer.
    Initialization,
    /// A thread's life, for which a join waits.
    Thread,
}

/// A place in a method. A history keeps it as a module of its own.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub identity: String,
    /// As in a stack trace: `com.example.Bank.transfer(Bank.java:12)`.
    pub label: String,
}

#[derive(Clone, Debug)]
pub struct Holder {
    pub tid: i32,
    pub resource: Resource,
    /// Where it took that.
    pub site: Option<Frame>,
}

#[derive(Clone, Debug)]
pub struct Wait {
    pub resource: Resource,
    /// The identity hash of the monitor, of the lock's synchronizer, of the class or of the thread.
    pub lock: u32,
    pub name: String,
    /// It lasts until all of these have gone on.
    pub holders: Vec<Holder>,
    pub is_timed: bool,
    /// An interrupt would end it, and some thread could still send one.
    pub is_interruptible: bool,
}

/// What the agent has seen of a thread.
#[derive(Clone, Debug)]
pub struct ThreadFacts {
    pub tid: i32,
    /// Its processor time before any of the facts were read. They are true for as long as that stays the same.
    /// `None` if the agent answers for them.
    pub time_used: Option<Duration>,
    pub name: String,
    pub stack: Vec<Frame>,
    /// `None` if it runs, or waits for something that is not Java's.
    pub wait: Option<Wait>,
}

/// A place at which some signature's side took its lock.
#[derive(Clone, Copy)]
pub struct Site {
    pub address: usize,
    pub resource: Resource,
}

/// What a claim does if it would complete a signature.
#[derive(Clone, Copy)]
pub enum OnRefusal {
    Fail,
    Yield,
    /// After that time it goes on as with `Force`.
    YieldFor(Duration),
    Force,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Claim {
    Made,
    Refused,
    /// No signature is avoided there any more, or the thread has a claim with that lock already.
    Needless,
}

/// Locks are named as in [`Wait::lock`], and threads by their kernel ids.
pub trait Library: Sync {
    // The process

    fn allocator(&self) -> &dyn GlobalAlloc;
    /// Runs `body`, which may panic. Any callback that the JVM makes from inside it needs a call of its own.
    fn contained(&self, body: &mut dyn FnMut());
    /// Leaves that call, and turns the library off.
    fn fault(&self) -> !;
    fn is_off(&self) -> bool;
    fn warn(&self, message: &str);
    fn now(&self) -> Duration;
    /// The address of a function or variable that some module exports.
    fn exported(&self, name: &str) -> Option<usize>;
    /// Makes sure that the library knows the calling thread, and returns its id.
    fn register_thread(&self) -> i32;
    /// The processor time of a thread. A `tid` of 0 is the caller.
    fn time_used(&self, tid: i32) -> Option<Duration>;
    fn is_asleep(&self, tid: i32) -> bool;

    // Detection. These are for the agent's own thread.

    /// It returns sooner if a yielding thread wants to know whether it starves.
    fn sleep(&self, span: Duration);
    /// Ends that sleep, or the next one. Any thread may call it.
    fn wake(&self);
    /// Pairs of a thread that yields or waits in native code, and one that it waits for.
    fn native_waits(&self) -> Vec<(i32, i32)>;
    /// The threads of the cycles that need a verdict. The facts need no names, stacks or sites for this.
    fn on_cycles(&self, threads: &[ThreadFacts]) -> Vec<i32>;
    /// Reports each deadlock, and ends each yield that starves. False if some facts were out of date.
    fn conclude(&self, threads: &[ThreadFacts]) -> bool;

    // Avoidance. These are for the thread that takes the lock.

    /// Each with its [`Frame`].
    fn sites(&self) -> Vec<(Frame, Site)>;
    fn claim(&self, site: Site, lock: u32, on_refusal: OnRefusal) -> Claim;
    fn release(&self, lock: u32);
    fn has_claims(&self) -> bool;
    /// Gives up the claim with that lock, if there is one, for the time of a wait.
    fn suspend(&self, lock: u32);
    /// The site and the lock of the claim that was last suspended, to be made again.
    fn take_suspended(&self) -> Option<(Site, u32)>;
}
