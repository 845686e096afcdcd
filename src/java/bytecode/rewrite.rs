//! Makes a method claim its place in a signature before it takes a lock, and give that up afterwards.
//!
//! Each site gets a local for its token. The claim ends after the lock's release, and at the latest when the method
//! returns or throws. So no claim outlives its call, whatever the code does with the lock.
//!
//! A synchronized method has its monitor before its first instruction. So it is *wrapped*: it loses that modifier, and
//! its code becomes one synchronized block.
//!
//! HotSpot compiles a method only if it can pair each `monitorenter` with its exits. That takes three things:
//! whatever can throw under a monitor has a handler that releases it, nothing else has that handler, and no value is
//! locked twice.

use super::body::{Body, Instruction};
use super::bytes::{MALFORMED, Reader, Result, Writer, narrow};
use super::class_file::{Attribute, ClassFile, Code, Handler, Method, STATIC, SYNCHRONIZED};
use super::emitter::{Coverage, Emitter};
use super::hooks;
use super::locking::{Family, Operations, TIMED_TRY};
use super::opcodes::*;
use super::pool::{Additions, Member, Pool};
use super::stack_map::{self, Frame, Type};
use alloc::vec;
use alloc::vec::Vec;

/// The first versions with class constants and with stack maps.
const JAVA_5: u16 = 49;
const JAVA_6: u16 = 50;
/// How many values the added code puts on the stack, and how many it keeps in locals for the time of a call.
const EXTRA_STACK: usize = 4;
const SCRATCH_LOCALS: usize = 4;

#[derive(Clone, Copy)]
pub struct Site {
    /// The instruction that takes the lock. `None` for the monitor of a synchronized method.
    pub index: Option<usize>,
    /// For a wrapper's call, one that releases its lock.
    pub release: Option<usize>,
    pub number: u16,
}

/// The last argument of [`hooks::ENTER`].
#[derive(Clone, Copy)]
pub struct SiteCode(pub i32);

impl SiteCode {
    fn new(number: u16, family: Family) -> Self {
        Self(i32::from(number) << 2 | family as i32)
    }

    pub fn number(self) -> usize {
        (self.0 >> 2) as usize
    }

    pub fn family(self) -> Family {
        [Family::Monitor, Family::Lock, Family::Wrapper, Family::Wrapper][self.0 as usize % 4]
    }
}

pub struct Rewritten {
    pub method: Method<'static>,
    /// The new offset of each old instruction.
    pub offsets: Vec<usize>,
}

struct Rewriter<'a> {
    class: &'a ClassFile<'a>,
    method: &'a Method<'a>,
    code: &'a Code<'a>,
    body: &'a Body,
    operations: Operations,
    sites: &'a [Site],
    is_wrapped: bool,
    out: Emitter<'a>,
}

fn is_await(callee: &Member) -> bool {
    callee.class == "java/util/concurrent/locks/Condition" && callee.name.starts_with("await")
}

/// The index after the call with which a constructor begins to construct its own object.
fn after_super(body: &Body) -> Result<usize> {
    let mut unconstructed = 0usize;
    let is_own = |instruction: &Instruction| {
        unconstructed += usize::from(instruction.opcode == NEW);
        let constructs = instruction.callee().is_some_and(|callee| callee.name == "<init>");
        constructs && unconstructed.checked_sub(1).map(|fewer| unconstructed = fewer).is_none()
    };
    body.instructions.iter().position(is_own).map(|index| index + 1).ok_or(MALFORMED)
}

impl Rewriter<'_> {
    /// The locals after the method's own are the tokens, the monitor of a wrapped method, and then scratch.
    fn token(&self, site: usize) -> u16 {
        self.code.max_locals + site as u16
    }

    fn monitor(&self) -> u16 {
        self.token(self.sites.len())
    }

    fn scratch(&self) -> u16 {
        self.monitor() + 1
    }

    fn family(&self, site: Site) -> Family {
        let Some(index) = site.index else { return Family::Monitor };
        self.operations.at(index).map_or(Family::Wrapper, |operation| operation.family)
    }

    fn sites_where(&self, test: impl Fn(Site) -> bool) -> Vec<usize> {
        (0..self.sites.len()).filter(|&site| test(self.sites[site])).collect()
    }

    /// The lock is on the stack, and is taken off it.
    fn enter(&mut self, site: usize) -> Result<()> {
        let code = SiteCode::new(self.sites[site].number, self.family(self.sites[site]));
        let constant = self.out.pool.integer(code.0)?;
        self.out.with_local(ILOAD, self.token(site));
        self.out.constant(constant);
        self.out.call(hooks::ENTER)?;
        self.out.with_local(ISTORE, self.token(site));
        Ok(())
    }

    fn call_with_token(&mut self, hook: hooks::Hook, site: usize) -> Result<()> {
        self.out.with_local(ILOAD, self.token(site));
        self.out.call(hook)?;
        if hook.1.ends_with('I') {
            self.out.with_local(ISTORE, self.token(site));
        }
        Ok(())
    }

    /// Copies the receiver of a call from under its arguments into the first scratch local.
    fn keep_receiver(&mut self, descriptor: &str) {
        let scratch = self.scratch();
        let time = descriptor.starts_with("(J").then_some((LSTORE, LLOAD, scratch + 1));
        let object = descriptor.contains(";)").then_some((ASTORE, ALOAD, scratch + 3));
        let arguments = || time.into_iter().chain(object);
        arguments().rev().for_each(|(store, _, local)| self.out.with_local(store, local));
        self.out.plain(DUP);
        self.out.with_local(ASTORE, scratch);
        arguments().for_each(|(_, load, local)| self.out.with_local(load, local));
    }

    fn prologue(&mut self) -> Result<()> {
        self.out.begin(Coverage::None);
        for site in 0..self.sites.len() {
            self.out.plain(ICONST_0);
            self.out.with_local(ISTORE, self.token(site));
        }
        if self.is_wrapped {
            match self.method.access & STATIC {
                0 => self.out.plain(ALOAD_0),
                _ => self.out.constant(self.class.this),
            }
            // The method may also have a `synchronized (this)`, and that must look like another value.
            self.out.call(hooks::SAME)?;
            self.out.with_local(ASTORE, self.monitor());
            for site in self.sites_where(|site| site.index.is_none()) {
                self.out.with_local(ALOAD, self.monitor());
                self.enter(site)?;
            }
            self.out.with_local(ALOAD, self.monitor());
            self.out.plain(MONITORENTER);
        }
        Ok(())
    }

    /// What comes before the method returns or throws. `coverage` is that of the monitor's release.
    fn epilogue(&mut self, coverage: Coverage) -> Result<()> {
        if self.is_wrapped {
            self.out.begin(coverage);
            self.out.with_local(ALOAD, self.monitor());
            self.out.plain(MONITOREXIT);
        }
        self.out.begin(Coverage::None);
        (0..self.sites.len()).try_for_each(|site| self.call_with_token(hooks::EXIT, site))
    }

    fn before_acquisition(&mut self, site: usize, callee: Option<&Member>) -> Result<()> {
        match self.family(self.sites[site]) {
            Family::Wrapper => {
                // Nobody knows which lock it takes, and any object will do.
                let any = self.out.pool.string(b"")?;
                self.out.constant(any);
            }
            _ if callee.is_some_and(|callee| callee.descriptor == TIMED_TRY) => {
                self.keep_receiver(TIMED_TRY);
                self.out.with_local(ALOAD, self.scratch());
            }
            _ => self.out.plain(DUP),
        }
        self.enter(site)
    }

    fn is_released_at(&self, site: Site, index: usize) -> bool {
        let callee = |index| self.body.instructions.get(index).and_then(|it: &Instruction| it.callee());
        match site.index.and_then(|own| self.operations.at(own)).zip(self.operations.at(index)) {
            Some((acquisition, release)) => self.operations.pairs(acquisition, release),
            None => site.release.and_then(callee).is_some_and(|release| Some(release) == callee(index)),
        }
    }

    fn tell_of_await(&mut self, hook: hooks::Hook) -> Result<()> {
        for site in self.sites_where(|site| self.family(site) != Family::Monitor) {
            self.out.with_local(ALOAD, self.scratch());
            self.call_with_token(hook, site)?;
        }
        Ok(())
    }

    fn instruction(&mut self, index: usize) -> Result<()> {
        let instruction = &self.body.instructions[index];
        let (own, callee) = (self.sites_where(|site| site.index == Some(index)), instruction.callee());
        let awaiting = callee.filter(|callee| is_await(callee));
        self.out.label();
        self.out.begin(Coverage::Like(index));
        own.iter().try_for_each(|&site| self.before_acquisition(site, callee))?;
        if let Some(callee) = awaiting {
            self.keep_receiver(&callee.descriptor);
            self.tell_of_await(hooks::BEFORE_AWAIT)?;
        }
        if is_return(instruction.opcode) {
            self.epilogue(Coverage::Added)?;
        }
        self.out.copy(self.body, &self.code.bytes)?;
        if awaiting.is_some() {
            self.tell_of_await(hooks::AFTER_AWAIT)?;
        }
        for &site in own.iter().filter(|_| callee.is_some_and(|callee| callee.name == "tryLock")) {
            if self.family(self.sites[site]) == Family::Lock {
                self.out.plain(DUP);
                self.call_with_token(hooks::EXIT_UNLESS, site)?;
            }
        }
        self.out.begin(Coverage::After(index));
        let released = self.sites_where(|site| self.is_released_at(site, index));
        released.into_iter().try_for_each(|site| self.call_with_token(hooks::EXIT, site))
    }

    /// The end of the code counts as the instruction after the last.
    fn index_at(&self, offset: usize) -> Result<usize> {
        if offset == self.code.bytes.len() {
            Ok(self.body.instructions.len())
        } else {
            self.body.index_at(offset)
        }
    }

    fn label_at(&self, offset: usize) -> Result<usize> {
        Ok(self.out.labels[self.index_at(offset)?])
    }

    /// Whether the handler that starts at `target` releases the same monitor as the instruction at `index`.
    fn releases_again(&self, target: usize, index: usize) -> bool {
        let length =
            self.body.instructions[target..].iter().take_while(|it| falls_through(it.opcode)).count();
        let first = (target..target + length).find_map(|index| self.operations.at(index));
        first.zip(self.operations.at(index)).is_some_and(|(theirs, ours)| {
            theirs.is_release && (theirs.family, &theirs.lock) == (ours.family, &ours.lock)
        })
    }

    /// The old handlers, and then the one at `added`, which covers the instructions from `first` on.
    fn handlers(&self, first: usize, added: usize) -> Result<Vec<Handler>> {
        let mut handlers = Vec::new();
        let mut add = |target: usize, class, is_covered: &dyn Fn(Coverage) -> bool| {
            self.out.ranges(is_covered).into_iter().try_for_each(|range| {
                let (start, end, target) = (narrow(range.start)?, narrow(range.end)?, narrow(target)?);
                handlers.push(Handler { start, end, target, class });
                Ok(())
            })
        };
        for old in &self.code.handlers {
            let covered = self.index_at(old.start.into())?..self.index_at(old.end.into())?;
            let target = self.body.index_at(old.target.into())?;
            add(self.out.labels[target], old.class, &|coverage| match coverage {
                Coverage::Like(index) => covered.contains(&index),
                Coverage::After(index) => {
                    covered.contains(&index)
                        && covered.contains(&(index + 1))
                        && !self.releases_again(target, index)
                }
                Coverage::Added | Coverage::None => false,
            })?;
        }
        add(added, 0, &|coverage| match coverage {
            Coverage::Like(index) | Coverage::After(index) => index >= first,
            Coverage::Added => true,
            Coverage::None => false,
        })?;
        Ok(handlers)
    }

    /// The old frames from `table`, and that of the added handler.
    fn frames(&mut self, table: Option<&[u8]>, added: usize) -> Result<Vec<u8>> {
        let (pool, method) = (&self.class.pool, self.method);
        let this = match pool.utf8(method.name)? {
            b"<init>" => stack_map::UNINITIALIZED_THIS,
            _ => Type::object(self.class.this),
        };
        let mut locals = Vec::from_iter((method.access & STATIC == 0).then_some(this));
        locals.extend(stack_map::parameters(pool.utf8(method.descriptor)?, self.out.pool)?);
        let mut frames = table.map_or(Ok(Vec::new()), |table| stack_map::read(table, locals))?;
        for frame in &mut frames {
            frame.offset = self.label_at(frame.offset)?;
            frame.move_new_objects(|offset| Ok(self.out.offsets[self.body.index_at(offset)?]))?;
        }
        let stack = vec![Type::object(self.out.pool.class(b"java/lang/Throwable")?)];
        frames.push(Frame { offset: added, locals: Vec::new(), stack });
        let mut more = vec![stack_map::INTEGER; self.sites.len()];
        if self.is_wrapped {
            more.push(Type::object(self.out.pool.class(b"java/lang/Object")?));
        }
        frames.iter_mut().try_for_each(|frame| frame.append(self.code.max_locals, &more))?;
        stack_map::write(&frames)
    }

    /// A table of lines, or with `has_ranges` one of local variables. What began with the method still does.
    fn debug_table(&self, table: &[u8], has_ranges: bool) -> Result<Vec<u8>> {
        let moved = |offset| if offset == 0 { Ok(0) } else { self.label_at(offset) };
        let mut out = table.get(..2).ok_or(MALFORMED)?.to_vec();
        Reader(table).list(|entry| {
            let start = usize::from(entry.u16()?);
            out.count(moved(start)?)?;
            if has_ranges {
                out.count(moved(start + usize::from(entry.u16()?))? - moved(start)?)?;
            }
            out.extend(entry.take(if has_ranges { 6 } else { 2 })?);
            Ok(())
        })?;
        Ok(out)
    }

    /// Any other attribute has offsets that would now be wrong, and the JVM reads none of those.
    fn attributes(&mut self, added: usize) -> Result<Vec<Attribute<'static>>> {
        let (mut attributes, mut frames) = (Vec::new(), None);
        for Attribute { name, content } in &self.code.attributes {
            let content = match self.class.pool.utf8(*name)? {
                b"LineNumberTable" => self.debug_table(content, false)?,
                b"LocalVariableTable" | b"LocalVariableTypeTable" => self.debug_table(content, true)?,
                other => {
                    frames = frames.or((other == b"StackMapTable").then_some(&content[..]));
                    continue;
                }
            };
            attributes.push(Attribute { name: *name, content: content.into() });
        }
        if self.class.major_version >= JAVA_6 {
            let content = self.frames(frames, added)?.into();
            attributes.push(Attribute { name: self.out.pool.utf8(b"StackMapTable")?, content });
        }
        Ok(attributes)
    }

    /// Returns the first instruction that the added handler may cover.
    fn check(&self) -> Result<usize> {
        let first =
            if self.class.pool.utf8(self.method.name)? == b"<init>" { after_super(self.body)? } else { 0 };
        let takes_lock = |index: usize| {
            self.operations.at(index).map_or_else(
                || self.body.instructions.get(index).is_some_and(|it| it.callee().is_some()),
                |operation| !operation.is_release,
            )
        };
        let mut indexes = self.sites.iter().map(|site| site.index);
        narrow(usize::from(self.code.max_locals) + self.sites.len() + 1 + SCRATCH_LOCALS)?;
        if self.body.instructions.iter().any(|it| [JSR, RET].contains(&it.opcode)) {
            Err("it has subroutines, which compilers wrote before Java 6")
        } else if self.is_wrapped && self.method.access & STATIC != 0 && self.class.major_version < JAVA_5 {
            Err("it is static and synchronized, and was compiled for Java 1.4 or earlier")
        } else if !indexes.clone().all(|index| index.map_or(self.is_wrapped, takes_lock)) {
            Err("it takes no lock where the signature says")
        } else if indexes.any(|index| index.is_some_and(|index| index < first)) {
            Err("it takes the lock before it calls its superclass's constructor")
        } else {
            Ok(first)
        }
    }

    fn run(mut self) -> Result<(Code<'static>, Vec<usize>)> {
        let first = self.check()?;
        self.prologue()?;
        (0..self.body.instructions.len()).try_for_each(|index| self.instruction(index))?;
        self.out.label();
        let added = self.out.offset();
        self.epilogue(Coverage::None)?;
        self.out.plain(ATHROW);
        let (handlers, attributes) = (self.handlers(first, added)?, self.attributes(added)?);
        let max_stack = narrow(usize::from(self.code.max_stack) + EXTRA_STACK)?;
        let (max_locals, offsets) =
            (self.scratch() + SCRATCH_LOCALS as u16, core::mem::take(&mut self.out.offsets));
        Ok((Code { max_stack, max_locals, bytes: self.out.finish()?.into(), handlers, attributes }, offsets))
    }
}

/// HotSpot knows some methods of the JDK by their modifiers too, and prints a line if one that has this annotation is
/// not among them. None of those methods has an annotation with elements.
fn without_intrinsic_mark(pool: &Pool, annotations: &[u8]) -> Result<Vec<u8>> {
    let all = Reader(annotations).list(|reader| Ok([reader.u16()?, reader.u16()?]))?;
    let is_mark = |name| {
        pool.utf8(name)
            .is_ok_and(|it| it.starts_with(b"Ljdk/internal/") && it.ends_with(b"IntrinsicCandidate;"))
    };
    if all.iter().any(|&[_, elements]| elements != 0) {
        return Ok(annotations.into());
    }
    let (kept, mut out) = (Vec::from_iter(all.into_iter().filter(|&[name, _]| !is_mark(name))), Vec::new());
    out.count(kept.len())?;
    kept.into_iter().flatten().for_each(|value| out.u16(value));
    Ok(out)
}

/// `body` is the method's decoded code. A synchronized method is wrapped if `is_wrapped` says so, even without a site.
pub fn rewrite(
    class: &ClassFile,
    method: &Method,
    body: &Body,
    sites: &[Site],
    is_wrapped: bool,
    pool: &mut Additions,
) -> Result<Rewritten> {
    let position = class.code_position(method).ok_or("it is a native method")?;
    let code = &Code::parse(&method.attributes[position].content)?;
    let (operations, out) = (Operations::of(body), Emitter::new(pool));
    let (code, offsets) = Rewriter { class, method, code, body, operations, sites, is_wrapped, out }.run()?;
    let owned = |it: &Attribute| Attribute { name: it.name, content: it.content.to_vec().into() };
    let mut attributes = Vec::from_iter(method.attributes.iter().map(owned));
    attributes[position].content = code.to_bytes()?.into();
    let is_annotations =
        |it: &&mut Attribute| is_wrapped && class.pool.utf8(it.name) == Ok(b"RuntimeVisibleAnnotations");
    for annotations in attributes.iter_mut().filter(is_annotations) {
        annotations.content = without_intrinsic_mark(&class.pool, &annotations.content)?.into();
    }
    let access = if is_wrapped { method.access & !SYNCHRONIZED } else { method.access };
    Ok(Rewritten {
        method: Method { access, name: method.name, descriptor: method.descriptor, attributes },
        offsets,
    })
}
