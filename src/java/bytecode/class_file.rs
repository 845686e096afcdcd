//! A class file, taken apart just far enough to replace the code of a method.

use super::bytes::{MALFORMED, Reader, Result, Writer};
use super::pool::{Additions, Pool};
use alloc::borrow::Cow;
use alloc::vec::Vec;

pub const MAGIC: u32 = 0xcafe_babe;
pub const PUBLIC: u16 = 0x1;
pub const PRIVATE: u16 = 0x2;
pub const STATIC: u16 = 0x8;
pub const FINAL: u16 = 0x10;
pub const SYNCHRONIZED: u16 = 0x20;
pub const NATIVE: u16 = 0x100;

#[derive(Clone)]
pub struct Attribute<'a> {
    pub name: u16,
    pub content: Cow<'a, [u8]>,
}

/// A field has the same layout.
#[derive(Clone)]
pub struct Method<'a> {
    pub access: u16,
    pub name: u16,
    pub descriptor: u16,
    pub attributes: Vec<Attribute<'a>>,
}

/// An entry of an exception table. A `class` of 0 catches everything.
#[derive(Clone, Copy)]
pub struct Handler {
    pub start: u16,
    pub end: u16,
    pub target: u16,
    pub class: u16,
}

pub struct Code<'a> {
    pub max_stack: u16,
    pub max_locals: u16,
    pub bytes: Cow<'a, [u8]>,
    pub handlers: Vec<Handler>,
    pub attributes: Vec<Attribute<'a>>,
}

pub struct ClassFile<'a> {
    pub major_version: u16,
    pub pool: Pool<'a>,
    /// The index of the class's own constant.
    pub this: u16,
    pub methods: Vec<Method<'a>>,
    before_pool: &'a [u8],
    pool_bytes: &'a [u8],
    before_methods: &'a [u8],
    after_methods: &'a [u8],
}

fn attributes<'a>(reader: &mut Reader<'a>) -> Result<Vec<Attribute<'a>>> {
    reader.list(|reader| Ok(Attribute { name: reader.u16()?, content: reader.sized()?.into() }))
}

fn write_attributes(attributes: &[Attribute], out: &mut Vec<u8>) -> Result<()> {
    out.count(attributes.len())?;
    for attribute in attributes {
        out.u16(attribute.name);
        out.sized(&attribute.content);
    }
    Ok(())
}

fn members<'a>(reader: &mut Reader<'a>) -> Result<Vec<Method<'a>>> {
    reader.list(|reader| {
        let (access, name, descriptor) = (reader.u16()?, reader.u16()?, reader.u16()?);
        Ok(Method { access, name, descriptor, attributes: attributes(reader)? })
    })
}

pub fn write_members(members: &[Method], out: &mut Vec<u8>) -> Result<()> {
    out.count(members.len())?;
    members.iter().try_for_each(|member| {
        [member.access, member.name, member.descriptor].into_iter().for_each(|value| out.u16(value));
        write_attributes(&member.attributes, out)
    })
}

impl<'a> Code<'a> {
    pub fn parse(content: &'a [u8]) -> Result<Self> {
        let reader = &mut Reader(content);
        let handler = |it: &mut Reader| {
            Ok(Handler { start: it.u16()?, end: it.u16()?, target: it.u16()?, class: it.u16()? })
        };
        Ok(Self {
            max_stack: reader.u16()?,
            max_locals: reader.u16()?,
            bytes: reader.sized()?.into(),
            handlers: reader.list(handler)?,
            attributes: attributes(reader)?,
        })
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        out.u16(self.max_stack);
        out.u16(self.max_locals);
        out.sized(&self.bytes);
        out.count(self.handlers.len())?;
        self.handlers
            .iter()
            .flat_map(|it| [it.start, it.end, it.target, it.class])
            .for_each(|it| out.u16(it));
        write_attributes(&self.attributes, &mut out)?;
        Ok(out)
    }
}

impl<'a> ClassFile<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let (start, mut reader) = (Reader(bytes), Reader(bytes));
        let (magic, _, major_version) = (reader.u32()?, reader.u16()?, reader.u16()?);
        if magic != MAGIC {
            return Err(MALFORMED);
        }
        let (before_pool, count, pool_start) = (reader.since(start), reader.u16()?, reader);
        let (pool, after_pool) = (Pool::read(count, &mut reader)?, reader);
        let (_access, this, _superclass) = (reader.u16()?, reader.u16()?, reader.u16()?);
        let (_interfaces, _fields) = (reader.list(Reader::u16)?, members(&mut reader)?);
        let (pool_bytes, before_methods) = (after_pool.since(pool_start), reader.since(after_pool));
        let methods = members(&mut reader)?;
        let after_methods = reader.0;
        Ok(Self {
            major_version,
            pool,
            this,
            methods,
            before_pool,
            pool_bytes,
            before_methods,
            after_methods,
        })
    }

    pub fn name(&self) -> Result<&'a [u8]> {
        self.pool.class(self.this).ok_or(MALFORMED)
    }

    /// The position of the method's code among its attributes, if it has any.
    pub fn code_position(&self, method: &Method) -> Option<usize> {
        method.attributes.iter().position(|attribute| self.pool.utf8(attribute.name) == Ok(b"Code"))
    }

    pub fn to_bytes(&self, additions: &Additions) -> Result<Vec<u8>> {
        let mut out = self.before_pool.to_vec();
        additions.write(self.pool_bytes, &mut out)?;
        out.extend(self.before_methods);
        write_members(&self.methods, &mut out)?;
        out.extend(self.after_methods);
        Ok(out)
    }
}
