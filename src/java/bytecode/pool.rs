//! A class's constant pool, and the constants that are added to it.

use super::bytes::{MALFORMED, Reader, Result, Writer, narrow};
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

const UTF8: u8 = 1;
const INTEGER: u8 = 3;
const FLOAT: u8 = 4;
const LONG: u8 = 5;
const DOUBLE: u8 = 6;
const CLASS: u8 = 7;
const STRING: u8 = 8;
const FIELD: u8 = 9;
const METHOD: u8 = 10;
const NAME_AND_TYPE: u8 = 12;
const METHOD_HANDLE: u8 = 15;
const METHOD_TYPE: u8 = 16;
const DYNAMIC: u8 = 17;
const INVOKE_DYNAMIC: u8 = 18;
const MODULE: u8 = 19;
const PACKAGE: u8 = 20;

/// A method handle names a member, which names a name and type, which names a text.
const MAX_NESTING: u32 = 4;

/// A field or a method, with names as a class file has them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    pub class: String,
    pub name: String,
    pub descriptor: String,
}

/// Each entry with its tag. An index that is not in use has an empty one.
pub struct Pool<'a>(Vec<&'a [u8]>);

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

impl<'a> Pool<'a> {
    /// `count` is one more than the last index.
    pub fn parse(count: u16, bytes: &'a [u8]) -> Result<Self> {
        Self::read(count, &mut Reader(bytes))
    }

    pub(super) fn read(count: u16, reader: &mut Reader<'a>) -> Result<Self> {
        let mut entries = vec![&[][..]];
        while entries.len() < count.into() {
            let (start, tag) = (*reader, reader.u8()?);
            let length = match tag {
                UTF8 => reader.u16()?.into(),
                CLASS | STRING | METHOD_TYPE | MODULE | PACKAGE => 2,
                METHOD_HANDLE => 3,
                INTEGER | FLOAT | FIELD..=NAME_AND_TYPE | DYNAMIC | INVOKE_DYNAMIC => 4,
                LONG | DOUBLE => 8,
                _ => return Err("it has a kind of constant that is newer than this release"),
            };
            reader.take(length)?;
            entries.push(reader.since(start));
            entries.extend(matches!(tag, LONG | DOUBLE).then_some(&[][..]));
        }
        Ok(Self(entries))
    }

    fn entry(&self, index: u16) -> Result<(u8, Reader<'a>)> {
        let mut reader = Reader(self.0.get(usize::from(index)).ok_or(MALFORMED)?);
        Ok((reader.u8()?, reader))
    }

    pub fn utf8(&self, index: u16) -> Result<&'a [u8]> {
        match self.entry(index)? {
            (UTF8, content) => Ok(&content.0[2..]),
            _ => Err(MALFORMED),
        }
    }

    /// `None` if the constant is no class.
    pub fn class(&self, index: u16) -> Option<&'a [u8]> {
        let (_, mut content) = self.entry(index).ok().filter(|(tag, _)| *tag == CLASS)?;
        self.utf8(content.u16().ok()?).ok()
    }

    pub fn member(&self, index: u16) -> Result<Member> {
        let (_, mut member) = self.entry(index)?;
        let class = text(self.class(member.u16()?).ok_or(MALFORMED)?);
        let (_, mut pair) = self.entry(member.u16()?)?;
        Ok(Member { class, name: text(self.utf8(pair.u16()?)?), descriptor: text(self.utf8(pair.u16()?)?) })
    }

    /// Shows `add` all that a constant says, and none of the indexes that say it. A running JVM does not tell the
    /// bootstrap method of a dynamic constant or call, so that is left out.
    pub fn spell(&self, index: u16, add: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.spell_within(MAX_NESTING, index, add)
    }

    fn spell_within(&self, levels: u32, index: u16, add: &mut dyn FnMut(&[u8])) -> Result<()> {
        let (levels, (tag, mut content)) = (levels.checked_sub(1).ok_or(MALFORMED)?, self.entry(index)?);
        add(&[tag]);
        match tag {
            UTF8 => add(&core::mem::take(&mut content.0)[2..]),
            INTEGER..=DOUBLE => add(core::mem::take(&mut content.0)),
            METHOD_HANDLE => add(content.take(1)?),
            DYNAMIC | INVOKE_DYNAMIC => _ = content.u16()?,
            _ => {}
        }
        while !content.0.is_empty() {
            self.spell_within(levels, content.u16()?, add)?;
        }
        Ok(())
    }

    pub fn additions(&self) -> Additions {
        Additions { next: self.0.len(), ..Additions::default() }
    }
}

/// Constants that follow those of a pool.
pub struct Additions {
    next: usize,
    bytes: Vec<u8>,
    indexes: BTreeMap<Vec<u8>, u16>,
}

/// Those of a new class.
impl Default for Additions {
    fn default() -> Self {
        Self { next: 1, bytes: Vec::new(), indexes: BTreeMap::new() }
    }
}

impl Additions {
    fn add(&mut self, tag: u8, parts: &[&[u8]]) -> Result<u16> {
        let entry = [&[tag], &parts.concat()[..]].concat();
        if let Some(&index) = self.indexes.get(&entry) {
            return Ok(index);
        }
        let index = narrow(self.next)?;
        self.next += 1;
        self.bytes.extend(&entry);
        self.indexes.insert(entry, index);
        Ok(index)
    }

    pub fn utf8(&mut self, text: &[u8]) -> Result<u16> {
        self.add(UTF8, &[&narrow(text.len())?.to_be_bytes(), text])
    }

    pub fn integer(&mut self, value: i32) -> Result<u16> {
        self.add(INTEGER, &[&value.to_be_bytes()])
    }

    pub fn string(&mut self, text: &[u8]) -> Result<u16> {
        let text = self.utf8(text)?;
        self.add(STRING, &[&text.to_be_bytes()])
    }

    pub fn class(&mut self, name: &[u8]) -> Result<u16> {
        let name = self.utf8(name)?;
        self.add(CLASS, &[&name.to_be_bytes()])
    }

    /// A field, or a method of a class that is no interface.
    pub fn member(&mut self, class: &str, (name, descriptor): (&str, &str)) -> Result<u16> {
        let tag = if descriptor.starts_with('(') { METHOD } else { FIELD };
        let (name, descriptor) = (self.utf8(name.as_bytes())?, self.utf8(descriptor.as_bytes())?);
        let pair = self.add(NAME_AND_TYPE, &[&name.to_be_bytes(), &descriptor.to_be_bytes()])?;
        let class = self.class(class.as_bytes())?;
        self.add(tag, &[&class.to_be_bytes(), &pair.to_be_bytes()])
    }

    /// Writes the whole pool, of which `first` are the bytes that it had.
    pub fn write(&self, first: &[u8], out: &mut Vec<u8>) -> Result<()> {
        out.count(self.next)?;
        out.extend(first.iter().chain(&self.bytes));
        Ok(())
    }
}
