//! Reads and sets the two boolean attributes of a compiled AndroidManifest.xml that wrap.sh depends on.
//!
//! The format is that of Android's `ResourceTypes.h`: a chunk of strings, a chunk that gives the first
//! strings their resource ids, and a chunk for each tag. A damaged manifest gives `None`.

const STRINGS: usize = 0x0001;
const RESOURCE_IDS: usize = 0x0180;
const START_TAG: usize = 0x0102;
const BOOLEAN: u32 = 0x12;
const NONE: u32 = u32::MAX;
const IS_UTF8: usize = 1 << 8;
const NAMESPACE: &str = "http://schemas.android.com/apk/res/android";

/// An attribute of the `application` tag, with its resource id and the value that applies when it is absent.
pub struct BoolAttribute {
    pub name: &'static str,
    id: usize,
    default: bool,
}

pub const DEBUGGABLE: BoolAttribute = BoolAttribute { name: "debuggable", id: 0x0101_000f, default: false };
pub const EXTRACT_NATIVE_LIBS: BoolAttribute =
    BoolAttribute { name: "extractNativeLibs", id: 0x0101_04ea, default: true };

/// Reads the little-endian number of `size` bytes at offset `at`.
fn read_le(bytes: &[u8], at: usize, size: usize) -> Option<usize> {
    Some(bytes.get(at..)?.get(..size)?.iter().rfold(0, |sum, &byte| sum << 8 | usize::from(byte)))
}

/// Adds `amount` to the little-endian number of `size` bytes at offset `at`.
fn add_le(bytes: &mut [u8], at: usize, size: usize, amount: usize) -> Option<()> {
    let sum = read_le(bytes, at, size)? + amount;
    bytes[at..at + size].copy_from_slice(&sum.to_le_bytes()[..size]);
    Some(())
}

/// Inserts bytes into a chunk, and updates the size in the chunk's header.
fn insert(chunk: &mut Vec<u8>, at: usize, bytes: &[u8]) -> Option<()> {
    chunk.get(at..)?;
    chunk.splice(at..at, bytes.iter().copied());
    add_le(chunk, 4, 4, bytes.len())
}

pub struct Manifest {
    chunks: Vec<Vec<u8>>,
}

/// Every method gives `None` for a damaged manifest.
impl Manifest {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (mut chunks, mut rest) = (Vec::new(), bytes.strip_prefix(&[3, 0, 8, 0])?.get(4..)?);
        while !rest.is_empty() {
            let (chunk, after) = rest.split_at_checked(read_le(rest, 4, 4).filter(|&size| size >= 8)?)?;
            chunks.push(chunk.into());
            rest = after;
        }
        Some(Self { chunks })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let body = self.chunks.concat();
        [&[3, 0, 8, 0], &(body.len() as u32 + 8).to_le_bytes(), &body[..]].concat()
    }

    fn chunk(&self, kind: usize) -> Option<usize> {
        self.chunks.iter().position(|chunk| read_le(chunk, 0, 2) == Some(kind))
    }

    /// Encodes a short ASCII string as the string pool does, in UTF-8 or in UTF-16.
    fn encode(&self, text: &str) -> Option<Vec<u8>> {
        let length = text.len() as u8;
        Some(match read_le(&self.chunks[self.chunk(STRINGS)?], 16, 4)? & IS_UTF8 {
            0 => [length].into_iter().chain(text.bytes()).chain([0]).flat_map(|unit| [unit, 0]).collect(),
            _ => [&[length, length], text.as_bytes(), &[0]].concat(),
        })
    }

    fn is_string(&self, index: usize, text: &str) -> Option<bool> {
        let pool = &self.chunks[self.chunk(STRINGS)?];
        let start = read_le(pool, 20, 4)? + read_le(pool, read_le(pool, 2, 2)? + 4 * index, 4)?;
        Some(pool.get(start..)?.starts_with(&self.encode(text)?))
    }

    /// Adds a string at the pool's end, so that no index changes.
    fn add_string(&mut self, text: &str) -> Option<usize> {
        let (mut encoded, pool) = (self.encode(text)?, self.chunk(STRINGS)?);
        encoded.resize(encoded.len().next_multiple_of(4), 0);
        let pool = &mut self.chunks[pool];
        let (count, start, end) = (read_le(pool, 8, 4)?, read_le(pool, 20, 4)?, pool.len());
        read_le(pool, 12, 4).filter(|&styles| styles == 0)?;
        insert(pool, end, &encoded)?;
        insert(pool, read_le(pool, 2, 2)? + 4 * count, &(end.checked_sub(start)? as u32).to_le_bytes())?;
        // The pool is no longer sorted.
        pool[16] &= !1;
        add_le(pool, 8, 4, 1).and(add_le(pool, 20, 4, 4)).map(|()| count)
    }

    /// Returns the index of the `application` tag's chunk, and the offset and resource id of each of its attributes.
    fn application(&self) -> Option<(usize, Vec<(usize, usize)>)> {
        let is_application = |chunk: &Vec<u8>| {
            read_le(chunk, 0, 2) == Some(START_TAG)
                && read_le(chunk, 20, 4).and_then(|name| self.is_string(name, "application")) == Some(true)
        };
        let index = self.chunks.iter().position(is_application)?;
        let (tag, ids) = (&self.chunks[index], &self.chunks[self.chunk(RESOURCE_IDS)?]);
        let (first, size) = (16 + read_le(tag, 24, 2)?, read_le(tag, 26, 2).filter(|&size| size == 20)?);
        let attribute = |number: usize| {
            let at = first + number * size;
            Some((
                at,
                read_le(ids, 8 + 4 * read_le(tag.get(..at + size)?, at + 4, 4)?, 4)
                    .filter(|&id| id != 0)
                    .unwrap_or(usize::MAX),
            ))
        };
        Some((index, (0..read_le(tag, 28, 2)?).map(attribute).collect::<Option<_>>()?))
    }

    /// A value that refers to a resource counts as off.
    pub fn is_on(&self, wanted: &BoolAttribute) -> Option<bool> {
        let (tag, attributes) = self.application()?;
        let Some(&(at, _)) = attributes.iter().find(|(_, id)| *id == wanted.id) else {
            return Some(wanted.default);
        };
        Some(
            read_le(&self.chunks[tag], at + 15, 1)? == BOOLEAN as usize
                && read_le(&self.chunks[tag], at + 16, 4)? != 0,
        )
    }

    pub fn turn_on(&mut self, wanted: &BoolAttribute) -> Option<()> {
        let (tag, attributes) = self.application()?;
        let value = [NONE, BOOLEAN << 24 | 8, NONE].map(u32::to_le_bytes);
        if let Some(&(at, _)) = attributes.iter().find(|(_, id)| *id == wanted.id) {
            self.chunks[tag][at + 8..at + 20].copy_from_slice(value.as_flattened());
            return Some(());
        }
        let name = self.add_string(wanted.name)?;
        let namespace = (0..name).find(|&index| self.is_string(index, NAMESPACE) == Some(true))?;
        let ids = self.chunk(RESOURCE_IDS)?;
        let (ids, id) = (&mut self.chunks[ids], (wanted.id as u32).to_le_bytes());
        let end = ids.len();
        insert(ids, end, &[&vec![0; (8 + 4 * name).checked_sub(end)?][..], &id].concat())?;

        // Android finds attributes only if they are in the order of their ids.
        let (tag, position) =
            (&mut self.chunks[tag], attributes.iter().take_while(|(_, id)| *id < wanted.id).count());
        let names = [namespace as u32, name as u32].map(u32::to_le_bytes);
        insert(
            tag,
            16 + read_le(tag, 24, 2)? + 20 * position,
            &[names.as_flattened(), value.as_flattened()].concat(),
        )?;
        add_le(tag, 28, 2, 1)
    }
}
