//! Steps through text that is laid out as the writer does it: plain ASCII, one space between words, and no comment.
//!
//! A step returns `None` for anything else, which says nothing about whether the text is valid.
//!
//! The steps are inlined by force, so that a cursor stays in registers and a number that is not used is not computed.

/// How many bytes from `$` to `~` the text starts with. None of those ends a word or starts a comment.
pub fn plain_length(text: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    let mut rest = text;
    // Eight bytes at a time. A borrow or a carry can mark only bytes that follow the first true mark.
    while let Some((&bytes, tail)) = rest.split_first_chunk() {
        let bytes = u64::from_le_bytes(bytes);
        let marks =
            (bytes.wrapping_sub(ONES * u64::from(b'$')) | bytes.wrapping_add(ONES) | bytes) & (ONES << 7);
        if marks != 0 {
            return text.len() - rest.len() + marks.trailing_zeros() as usize / 8;
        }
        rest = tail;
    }
    text.len() - rest.len() + rest.iter().take_while(|byte| (b'$'..=b'~').contains(byte)).count()
}

pub struct Cursor<'a> {
    pub rest: &'a [u8],
    /// How many lines have ended.
    pub lines: usize,
}

impl<'a> Cursor<'a> {
    /// Passes over `text`, if that comes next.
    #[inline(always)]
    pub fn skip<const LENGTH: usize>(&mut self, text: &[u8; LENGTH]) -> bool {
        match self.rest.split_first_chunk() {
            Some((start, rest)) if start == text => self.rest = rest,
            _ => return false,
        }
        true
    }

    #[inline(always)]
    pub fn expect<const LENGTH: usize>(&mut self, text: &[u8; LENGTH]) -> Option<()> {
        self.skip(text).then_some(())
    }

    /// Passes over the end of a line, and the indentation of the next.
    #[inline(always)]
    pub fn end_line(&mut self) -> Option<()> {
        self.expect(b"\n")?;
        self.lines += 1;
        _ = self.skip(b"    ") || self.skip(b"  ");
        Some(())
    }

    #[inline(always)]
    pub fn word(&mut self) -> Option<&'a [u8]> {
        let word;
        (word, self.rest) = self.rest.split_at_checked(plain_length(self.rest))?;
        (!word.is_empty()).then_some(word)
    }

    #[inline(always)]
    pub fn last_word(&mut self) -> Option<&'a [u8]> {
        let word = self.word()?;
        self.end_line()?;
        Some(word)
    }

    /// Reads from 1 to `most` digits.
    #[inline(always)]
    fn number(&mut self, radix: u8, most: usize) -> Option<u64> {
        /// The value of each digit, in lower case only.
        static VALUES: [u8; 256] = {
            let (mut values, mut value) = ([u8::MAX; 256], 0);
            while value < 16 {
                values[b"0123456789abcdef"[value] as usize] = value as u8;
                value += 1;
            }
            values
        };
        let (mut number, mut digits) = (0u64, 0);
        while let Some(&byte) = self.rest.get(digits)
            && VALUES[usize::from(byte)] < radix
        {
            number = number.wrapping_mul(radix.into()).wrapping_add(VALUES[usize::from(byte)].into());
            digits += 1;
        }
        self.rest = self.rest.get(digits..)?;
        (digits != 0 && digits <= most).then_some(number)
    }

    #[inline(always)]
    pub fn decimal(&mut self, most_digits: usize) -> Option<u64> {
        self.number(10, most_digits)
    }

    #[inline(always)]
    pub fn hex(&mut self, most_digits: usize) -> Option<u64> {
        self.number(16, most_digits)
    }

    /// Reads a hexadecimal number that follows `prefix`.
    #[inline(always)]
    pub fn hex_after<const LENGTH: usize>(
        &mut self,
        prefix: &[u8; LENGTH],
        most_digits: usize,
    ) -> Option<u64> {
        self.expect(prefix)?;
        self.hex(most_digits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_ends_at_the_first_byte_that_is_not_plain() {
        for (byte, position) in (0..=255).flat_map(|byte| (1..20).map(move |position| (byte, position))) {
            for filler in *b"$~" {
                let mut text = [filler; 20];
                text[position] = byte;
                let length = if (b'$'..=b'~').contains(&byte) { text.len() } else { position };
                assert_eq!(Cursor { rest: &text, lines: 0 }.word(), Some(&text[..length]));
            }
        }
    }
}
