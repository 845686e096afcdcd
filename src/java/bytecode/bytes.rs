//! The big-endian numbers of a class file.

use alloc::vec::Vec;

/// An error says why a class cannot be read or rewritten, as the rest of a sentence.
pub type Result<T> = core::result::Result<T, &'static str>;

pub const MALFORMED: &str = "its class file is malformed";

/// What is still to be read.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or(MALFORMED)
    }

    fn array<const COUNT: usize>(&mut self) -> Result<[u8; COUNT]> {
        self.take(COUNT)?.try_into().map_err(|_| MALFORMED)
    }

    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// Bytes that follow their count.
    pub fn sized(&mut self) -> Result<&'a [u8]> {
        let length = self.u32()?;
        self.take(length as usize)
    }

    /// Items that follow their count.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }

    /// What has been read since `earlier`.
    pub fn since(self, earlier: Self) -> &'a [u8] {
        &earlier.0[..earlier.0.len() - self.0.len()]
    }
}

pub trait Writer {
    fn u16(&mut self, value: u16);
    fn count(&mut self, count: usize) -> Result<()>;
    fn sized(&mut self, bytes: &[u8]);
}

impl Writer for Vec<u8> {
    fn u16(&mut self, value: u16) {
        self.extend(value.to_be_bytes());
    }

    fn count(&mut self, count: usize) -> Result<()> {
        self.u16(narrow(count)?);
        Ok(())
    }

    fn sized(&mut self, bytes: &[u8]) {
        self.extend((bytes.len() as u32).to_be_bytes());
        self.extend(bytes);
    }
}

pub fn narrow(number: usize) -> Result<u16> {
    number.try_into().map_err(|_| "it would outgrow a limit of the class file format")
}
