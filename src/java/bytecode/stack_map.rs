//! The frames of a `StackMapTable`, which tell the verifier the types of the locals and the stack at each jump's target.
//!
//! The format stores differences. New locals come after all others in every frame, so frames are written in full.

use super::bytes::{MALFORMED, Reader, Result, Writer, narrow};
use super::pool::Additions;
use alloc::vec;
use alloc::vec::Vec;

/// A verification type: its tag, and the constant or the offset that the last two tags have.
#[derive(Clone, Copy, PartialEq)]
pub struct Type(u8, u16);

const TOP: Type = Type(0, 0);
pub const INTEGER: Type = Type(1, 0);
const FLOAT: Type = Type(2, 0);
const DOUBLE: Type = Type(3, 0);
const LONG: Type = Type(4, 0);
pub const UNINITIALIZED_THIS: Type = Type(6, 0);
const OBJECT: u8 = 7;
const UNINITIALIZED: u8 = 8;
const FULL_FRAME: u8 = 255;

impl Type {
    pub fn object(class: u16) -> Self {
        Self(OBJECT, class)
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        let tag = reader.u8()?;
        Ok(Self(tag, if tag >= OBJECT { reader.u16()? } else { 0 }))
    }

    fn slots(&self) -> usize {
        if [LONG, DOUBLE].contains(self) { 2 } else { 1 }
    }
}

pub struct Frame {
    pub offset: usize,
    pub locals: Vec<Type>,
    pub stack: Vec<Type>,
}

/// The types of a method's parameters.
pub fn parameters(descriptor: &[u8], pool: &mut Additions) -> Result<Vec<Type>> {
    let (mut rest, mut types) = (descriptor.strip_prefix(b"(").ok_or(MALFORMED)?, Vec::new());
    while !rest.starts_with(b")") {
        let dimensions = rest.iter().take_while(|&&byte| byte == b'[').count();
        let last = match rest.get(dimensions).ok_or(MALFORMED)? {
            b'L' => rest.iter().position(|&byte| byte == b';').ok_or(MALFORMED)?,
            _ => dimensions,
        };
        types.push(match rest[0] {
            b'[' => Type::object(pool.class(&rest[..=last])?),
            b'L' => Type::object(pool.class(&rest[1..last])?),
            b'J' => LONG,
            b'D' => DOUBLE,
            b'F' => FLOAT,
            _ => INTEGER,
        });
        rest = &rest[last + 1..];
    }
    Ok(types)
}

/// `locals` are those at the method's start.
pub fn read(table: &[u8], mut locals: Vec<Type>) -> Result<Vec<Frame>> {
    let mut next = 0;
    Reader(table).list(|reader| {
        let kind = reader.u8()?;
        let offset = next + usize::from(if kind < 128 { (kind % 64).into() } else { reader.u16()? });
        let mut stack = Vec::new();
        match kind {
            0..64 | 251 => {}
            64..128 | 247 => stack = vec![Type::read(reader)?],
            248..251 => locals.truncate(locals.len().checked_sub((251 - kind).into()).ok_or(MALFORMED)?),
            252..FULL_FRAME => (251..kind).try_for_each(|_| Type::read(reader).map(|it| locals.push(it)))?,
            FULL_FRAME => (locals, stack) = (reader.list(Type::read)?, reader.list(Type::read)?),
            _ => return Err(MALFORMED),
        }
        next = offset + 1;
        Ok(Frame { offset, locals: locals.clone(), stack })
    })
}

impl Frame {
    /// Gives it more locals, from the slot `first` on.
    pub fn append(&mut self, first: u16, more: &[Type]) -> Result<()> {
        let gap =
            usize::from(first).checked_sub(self.locals.iter().map(Type::slots).sum()).ok_or(MALFORMED)?;
        self.locals.extend(core::iter::repeat_n(&TOP, gap).chain(more));
        Ok(())
    }

    /// An object that is not constructed yet is named by the offset of its `new`. `moved` gives the present one.
    pub fn move_new_objects(&mut self, moved: impl Fn(usize) -> Result<usize>) -> Result<()> {
        let new = self.locals.iter_mut().chain(&mut self.stack).filter(|it| it.0 == UNINITIALIZED);
        new.into_iter()
            .try_for_each(|Type(_, offset)| narrow(moved((*offset).into())?).map(|it| *offset = it))
    }
}

/// The frames are in the order of their offsets.
pub fn write(frames: &[Frame]) -> Result<Vec<u8>> {
    let (mut out, mut next) = (Vec::new(), 0);
    out.count(frames.len())?;
    for frame in frames {
        out.push(FULL_FRAME);
        out.count(frame.offset.checked_sub(next).ok_or(MALFORMED)?)?;
        next = frame.offset + 1;
        for types in [&frame.locals, &frame.stack] {
            out.count(types.len())?;
            for &Type(tag, value) in types {
                out.push(tag);
                out.extend(value.to_be_bytes().into_iter().filter(|_| tag >= OBJECT));
            }
        }
    }
    Ok(out)
}
