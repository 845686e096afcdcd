//! The methods of a running JVM, as they were before any rewriting.

use crate::bytecode::body::{Body, NameHash};
use crate::bytecode::class_file::{STATIC, SYNCHRONIZED};
use crate::bytecode::locking::Operations;
use crate::bytecode::pool::Pool;
use crate::interface::{Frame, WITHOUT_CODE};
use crate::jvm::jvmti::Line;
use crate::jvm::{Jvm, Method, Object};
use crate::once::Once;
use crate::place::{Place, class_hash};
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::cell::{OnceCell, RefCell};

/// A method that has been rewritten.
pub struct Original {
    pub class: String,
    pub name: String,
    pub descriptor: String,
    pub body: Body,
    pub is_synchronized: bool,
    pub is_wrapped: bool,
    /// The [`Body::hash`] that it has now, and the index that each of its instructions has there.
    pub rewritten: u64,
    pub indexes: Vec<usize>,
}

/// One for each site of a signature.
pub static ORIGINALS: Once<Vec<Once<Original>>> = Once::new();
/// The classes that were loaded before the program could start.
pub static EARLY_CLASSES: Once<Vec<Object>> = Once::new();

pub fn originals() -> impl Iterator<Item = &'static Original> {
    ORIGINALS.get().into_iter().flatten().filter_map(Once::get)
}

pub struct MethodInfo {
    pub class: Object,
    pub class_name: String,
    pub name: String,
    pub is_static: bool,
    pub is_synchronized: bool,
    /// False if the JVM does not show the code of its class. An offset then stands for an instruction's index.
    pub is_shown: bool,
    /// It has no instructions if the method is native, or is not shown.
    pub body: Body,
    pub operations: Operations,
    hash: u64,
    /// The offset that each instruction has in the code that runs.
    offsets: Vec<usize>,
    lines: Vec<Line>,
}

impl MethodInfo {
    /// The instruction at an offset of the code that runs. Added code counts as the instruction that it comes before.
    pub fn index_at(&self, location: i64) -> usize {
        let location = location.max(0) as usize;
        match self.offsets.len() {
            0 => location,
            count => self.offsets.partition_point(|&offset| offset < location).min(count - 1),
        }
    }

    /// Whether the offset lies in the code that comes before a wrapped method's first instruction.
    pub fn is_before_start(&self, location: i64) -> bool {
        self.offsets.first().is_some_and(|&first| location < first as i64)
    }

    fn line(&self, index: Option<usize>) -> Option<i32> {
        let offset = index.map_or(0, |index| self.offsets.get(index).copied().unwrap_or(index)) as i64;
        let before = self.lines.iter().filter(|line| line.start <= offset).max_by_key(|line| line.start);
        before.or(self.lines.first()).map(|line| line.number)
    }

    /// `index` and `release` are as in a [`Place`].
    pub fn frame(&self, jvm: Jvm, index: Option<usize>, release: Option<usize>) -> Frame {
        let is_early =
            EARLY_CLASSES.get().is_some_and(|all| all.iter().any(|&it| jvm.is_same(it, self.class)));
        let class = class_hash(self.class_name.as_bytes());
        let place = Place { class, method: self.hash, index, release, is_early };
        let position = match (jvm.ti.source_file(self.class), self.line(index)) {
            (Some(file), Some(line)) => format!("{file}:{line}"),
            (file, _) => file.unwrap_or("Unknown Source".into()),
        };
        let label = format!("{}.{}({position})", self.class_name.replace('/', "."), self.name);
        Frame { identity: place.to_string() + if self.is_shown { "" } else { WITHOUT_CODE }, label }
    }
}

/// What one look has read of methods and classes.
pub struct Methods {
    jvm: Jvm,
    known: RefCell<BTreeMap<Method, Option<Rc<MethodInfo>>>>,
    classes: OnceCell<Vec<(String, Object)>>,
}

impl Methods {
    pub fn new(jvm: Jvm) -> Self {
        Self { jvm, known: RefCell::default(), classes: OnceCell::new() }
    }

    /// `None` if its class has been unloaded.
    pub fn get(&self, method: Method) -> Option<Rc<MethodInfo>> {
        self.known.borrow_mut().entry(method).or_insert_with(|| self.read(method).map(Rc::new)).clone()
    }

    fn read(&self, method: Method) -> Option<MethodInfo> {
        let ti = self.jvm.ti;
        let (class, (name, descriptor)) = (ti.declaring_class(method)?, ti.method_name(method));
        let (class_name, access) = (ti.class_name(class), ti.method_access(method));
        let decode = |(count, bytes): (u16, Vec<u8>)| {
            Body::decode(&ti.bytecodes(method), &Pool::parse(count, &bytes).ok()?).ok()
        };
        let pool = ti.constant_pool(class);
        let is_shown = pool.is_some();
        // Without code, only the numbers in their names tell two lambdas or two anonymous classes apart.
        let names = [&class_name, &name, &descriptor].into_iter().flat_map(|name| name.bytes());
        let hash = names.filter(|_| !is_shown).map(u64::from).fold(NameHash::EMPTY, NameHash::number).0;
        let running = pool.and_then(decode).unwrap_or(Body { hash, ..Body::default() });
        let offset = |index: usize| running.instructions[index].offset;
        let is_it =
            |it: &&Original| it.rewritten == running.hash && (&it.class, &it.name) == (&class_name, &name);
        let (offsets, is_synchronized, body) = match originals().find(is_it) {
            Some(it) => {
                (it.indexes.iter().copied().map(offset).collect(), it.is_synchronized, it.body.clone())
            }
            None => {
                ((0..running.instructions.len()).map(offset).collect(), access & SYNCHRONIZED != 0, running)
            }
        };
        Some(MethodInfo {
            hash: body.method_hash(name.as_bytes(), descriptor.as_bytes(), is_synchronized),
            operations: Operations::of(&body),
            is_static: access & STATIC != 0,
            lines: ti.lines(method),
            class,
            class_name,
            name,
            is_synchronized,
            is_shown,
            body,
            offsets,
        })
    }

    /// Every loaded class, in the order of their names.
    pub fn classes(&self) -> &[(String, Object)] {
        self.classes.get_or_init(|| {
            let named =
                self.jvm.ti.loaded_classes().into_iter().map(|class| (self.jvm.ti.class_name(class), class));
            let mut classes = Vec::from_iter(named);
            classes.sort_unstable();
            classes
        })
    }

    /// Each class loader can have one of that name.
    pub fn classes_named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = Object> + 'a {
        let rest = &self.classes()[self.classes().partition_point(|(other, _)| &other[..] < name)..];
        rest.iter().take_while(move |(other, _)| other == name).map(|&(_, class)| class)
    }

    /// `None` unless it is certain which class `user` means by that name.
    pub fn class_for(&self, user: &MethodInfo, name: &str) -> Option<Object> {
        if user.class_name == name {
            return Some(user.class);
        }
        let mut classes = self.classes_named(name);
        classes.next().filter(|_| classes.next().is_none())
    }
}
