//! Another process's memory, and the list of its mappings.
//!
//! Any address may be asked for: one that cannot be read gives `None`.

use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::ops::Range;
use std::path::PathBuf;

pub const WORD: usize = size_of::<usize>();
/// Memory is fetched in aligned blocks of this size, which never span two pages.
const BLOCK: usize = 2048;
const MAX_CACHED_BLOCKS: usize = 16_384;

#[derive(Clone)]
pub struct Mapping {
    pub range: Range<usize>,
    pub is_executable: bool,
    pub is_shared: bool,
    /// Where it starts in its file.
    pub offset: u64,
    /// The device and the inode, or zeros.
    pub file: ((i32, i32), u64),
    /// A file, a name such as `[vdso]`, or nothing.
    pub path: PathBuf,
}

/// Fills a buffer from an address. False if a part could not be read.
type Source = Box<dyn Fn(usize, &mut [u8]) -> bool>;

/// It keeps what it has read, until [`Memory::forget`].
pub struct Memory {
    source: Source,
    blocks: RefCell<FxHashMap<usize, Option<Box<[u8; BLOCK]>>>>,
}

impl Memory {
    pub fn new(source: impl Fn(usize, &mut [u8]) -> bool + 'static) -> Self {
        Self { source: Box::new(source), blocks: RefCell::default() }
    }

    pub fn forget(&self) {
        self.blocks.borrow_mut().clear();
    }

    /// Uses these bytes in place of what is at `start` by now. That is the start of a page.
    pub fn remember(&self, start: usize, bytes: &[u8]) {
        let blocks = bytes.as_chunks().0.iter().map(|block| Some(Box::new(*block)));
        self.blocks.borrow_mut().extend((start..).step_by(BLOCK).zip(blocks));
    }

    /// Reads without keeping.
    pub fn read_once(&self, address: usize, buffer: &mut [u8]) -> Option<()> {
        (self.source)(address, buffer).then_some(())
    }

    pub fn read(&self, address: usize, mut buffer: &mut [u8]) -> Option<()> {
        let (mut blocks, mut address) = (self.blocks.borrow_mut(), crate::sys::arch::untagged(address));
        if blocks.len() > MAX_CACHED_BLOCKS {
            blocks.clear();
        }
        while !buffer.is_empty() {
            let (start, within) = (address & !(BLOCK - 1), address % BLOCK);
            let fetch = || {
                let mut block = Box::new([0; BLOCK]);
                (self.source)(start, &mut block[..]).then_some(block)
            };
            let block = blocks.entry(start).or_insert_with(fetch).as_ref()?;
            let part = buffer.split_off_mut(..buffer.len().min(BLOCK - within))?;
            part.copy_from_slice(&block[within..within + part.len()]);
            address = address.checked_add(part.len())?;
        }
        Some(())
    }

    pub fn bytes<const COUNT: usize>(&self, address: usize) -> Option<[u8; COUNT]> {
        let mut bytes = [0; COUNT];
        self.read(address, &mut bytes).map(|()| bytes)
    }

    pub fn word(&self, address: usize) -> Option<usize> {
        self.bytes(address).map(usize::from_ne_bytes)
    }

    pub fn words(&self, address: usize, count: usize) -> Option<Vec<usize>> {
        (0..count).map(|index| self.word(address.wrapping_add(index * WORD))).collect()
    }

    pub fn int(&self, address: usize) -> Option<u32> {
        self.bytes(address).map(u32::from_ne_bytes)
    }

    pub fn ints<const COUNT: usize>(&self, address: usize) -> Option<[u32; COUNT]> {
        let mut bytes = [[0; 4]; COUNT];
        self.read(address, bytes.as_flattened_mut()).map(|()| bytes.map(u32::from_ne_bytes))
    }
}
