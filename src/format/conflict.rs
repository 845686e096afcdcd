//! The markers that git leaves in a text file when it cannot merge two versions.
//!
//! A conflict starts and ends wherever the versions differ, often in the middle of a signature. So its sides
//! mean nothing on their own, and each has to be read together with the lines around the conflict.

use std::ops::Range;

const MIN_MARKER_LENGTH: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Marker {
    /// `<<<<<<<`, before our side.
    Start,
    /// `|||||||`, before the common ancestor. Only the styles diff3 and zdiff3 have it.
    Base,
    /// `=======`, before their side.
    Middle,
    /// `>>>>>>>`, after their side.
    End,
}

impl Marker {
    pub fn of(line: &[u8]) -> Option<Self> {
        let line = line.trim_ascii();
        let marker = match line.first()? {
            b'<' => Self::Start,
            b'|' => Self::Base,
            b'=' => Self::Middle,
            b'>' => Self::End,
            _ => return None,
        };
        let length = line.iter().take_while(|&&byte| byte == line[0]).count();
        (length >= MIN_MARKER_LENGTH && line.get(length).is_none_or(u8::is_ascii_whitespace))
            .then_some(marker)
    }
}

/// The lines of the outermost conflicts that do not belong to our version, and those that do not belong to
/// theirs. A marker that lacks its partners is part of no conflict.
fn excluded_lines<'a>(lines: impl Iterator<Item = &'a [u8]>) -> [Vec<Range<usize>>; 2] {
    struct Open {
        start: usize,
        base: Option<usize>,
        middle: Option<usize>,
    }
    let (mut open, mut excluded) = (Vec::<Open>::new(), [Vec::<Range<usize>>::new(), Vec::new()]);
    for (index, line) in lines.enumerate() {
        match (Marker::of(line), open.last_mut()) {
            (Some(Marker::Start), _) => open.push(Open { start: index, base: None, middle: None }),
            (Some(Marker::Base), Some(Open { base: base @ None, middle: None, .. })) => *base = Some(index),
            (Some(Marker::Middle), Some(Open { middle: middle @ None, .. })) => *middle = Some(index),
            (Some(Marker::End), Some(&mut Open { start, base, middle: Some(middle) })) => {
                open.pop();
                // The conflicts that were found inside this one are not outermost after all.
                for ranges in &mut excluded {
                    ranges.truncate(ranges.partition_point(|range| range.start < start));
                }
                excluded[0].extend([start..start + 1, base.unwrap_or(middle)..index + 1]);
                excluded[1].extend([start..middle + 1, index..index + 1]);
            }
            _ => {}
        }
    }
    excluded
}

/// Our version of the whole file and theirs, or `None` if it has no conflict. The lines that a version lacks are
/// left empty, so that line numbers stay right. A version may still have conflicts that were committed earlier.
pub fn versions(content: &[u8]) -> Option<[Vec<u8>; 2]> {
    let lines = || content.split_inclusive(|&byte| byte == b'\n');
    let version = |excluded: Vec<Range<usize>>| {
        let (mut excluded, mut version) = (excluded.into_iter().flatten().peekable(), Vec::new());
        for (index, line) in lines().enumerate() {
            version.extend_from_slice(if excluded.next_if_eq(&index).is_some() { b"\n" } else { line });
        }
        version
    };
    Some(excluded_lines(lines())).filter(|[ours, _]| !ours.is_empty()).map(|excluded| excluded.map(version))
}

/// The number of the first line that is a marker.
pub fn first_marker(content: &[u8]) -> Option<usize> {
    content.split(|&byte| byte == b'\n').position(|line| Marker::of(line).is_some()).map(|index| index + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(text: &str) -> Option<[String; 2]> {
        let text = text.replace(' ', "\r\n").replace('<', "<<<<<<< ours").replace('>', ">>>>>>> theirs");
        let text = text.replace('|', "||||||| base").replace('=', "=======");
        let join = |bytes| String::from_utf8(bytes).unwrap().split_whitespace().collect::<String>();
        versions(text.as_bytes()).map(|both| both.map(join))
    }

    #[test]
    fn each_version_has_its_own_side_and_the_common_lines() {
        assert_eq!(words("a < b = c > d < e | f = > g").unwrap(), ["abdeg", "acdg"]);
        assert_eq!(words("< a | < b = c > = d >").unwrap(), ["a", "d"]);
        assert_eq!(words("< < a = b > = c >").unwrap()[1], "c");
        assert_eq!(words("a < b | c"), None);
        assert_eq!(words("a = b > c"), None);
    }
}
