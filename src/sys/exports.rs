//! Finds a function among the exports of the loaded modules, by reading their symbol tables in memory.
//!
//! Unlike `dlsym` this sees modules that were loaded with `RTLD_LOCAL`, allocates nothing, and leaves `dlerror`
//! alone. It makes no system call. The only lock that it takes is that of `dl_iterate_phdr`.

use object::read::elf::Sym;
use object::{NativeEndian, elf};
use std::ffi::{CStr, c_int, c_void};
use std::ops::ControlFlow;

const HIDDEN_VERSION: u16 = 0x8000;

/// The symbol tables of a module. They are valid only while it is loaded, as it is while [`each_module`] shows it.
#[derive(Clone, Copy, Default)]
pub struct Exports {
    pub bias: usize,
    /// This library's.
    pub is_ours: bool,
    symbols: Option<usize>,
    strings: Option<usize>,
    versions: Option<usize>,
    version_names: Option<usize>,
    gnu_hash: Option<usize>,
    hash: Option<usize>,
}

/// Shows the modules in the order in which the loader searches them.
pub fn each_module(mut visit: &mut dyn FnMut(&Exports) -> ControlFlow<()>) {
    unsafe extern "C" fn show(info: *mut libc::dl_phdr_info, _: usize, visit: *mut c_void) -> c_int {
        // SAFETY: the loader's own description, and the closure that is passed below.
        let (bias, segments, visit) = unsafe {
            let segments = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            (
                (*info).dlpi_addr as usize,
                segments,
                &mut *visit.cast::<&mut dyn FnMut(&Exports) -> ControlFlow<()>>(),
            )
        };
        let start = |segment: &libc::Elf64_Phdr| bias.wrapping_add(segment.p_vaddr as usize);
        let is_ours = segments.iter().any(|segment| {
            (show as *const () as usize).wrapping_sub(start(segment)) < segment.p_memsz as usize
        });
        let dynamic = segments.iter().find(|segment| segment.p_type == libc::PT_DYNAMIC);
        // SAFETY: this is the module's dynamic section, and it stays loaded during the call.
        let exports = dynamic.map(|segment| unsafe { Exports::new(bias, start(segment)) });
        exports.is_some_and(|exports| visit(&Exports { is_ours, ..exports }).is_break()).into()
    }
    // SAFETY: the closure outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(show), (&raw mut visit).cast()) };
}

/// The functions of the first module that has them all. With `after_ours`, earlier modules than this library do
/// not count.
pub fn find_all<const COUNT: usize>(names: [&[u8]; COUNT], after_ours: bool) -> Option<[usize; COUNT]> {
    let (mut counts, mut found) = (!after_ours, None);
    each_module(&mut |module| {
        if counts && !module.is_ours {
            found = Some(names.map(|name| module.function(name, None).unwrap_or(0)))
                .filter(|all| !all.contains(&0));
        }
        counts |= module.is_ours;
        if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    found
}

/// The function or variable of the first module that has it.
pub fn find_symbol(name: &[u8]) -> Option<usize> {
    let mut found = None;
    each_module(&mut |module| {
        found = module.symbol(name, None, &[elf::STT_FUNC, elf::STT_OBJECT]);
        if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    found
}

/// # Safety
/// `table` has an element with this index.
unsafe fn element<T>(table: usize, index: usize) -> T {
    // SAFETY: the caller's promise.
    unsafe { (table as *const T).add(index).read() }
}

impl Exports {
    /// # Safety
    /// `dynamic` is the address of the dynamic section of a module with this bias, which outlives the result.
    pub unsafe fn new(bias: usize, dynamic: usize) -> Self {
        let mut exports = Self { bias, ..Self::default() };
        // SAFETY: the section ends with a null entry.
        let entries = (0..).map(|index| unsafe { element::<[usize; 2]>(dynamic, index) });
        for [tag, value] in entries.take_while(|&[tag, _]| tag != 0) {
            let table = match elf::DynamicTag(tag as i64) {
                elf::DT_SYMTAB => &mut exports.symbols,
                elf::DT_STRTAB => &mut exports.strings,
                elf::DT_VERSYM => &mut exports.versions,
                elf::DT_VERDEF => &mut exports.version_names,
                elf::DT_GNU_HASH => &mut exports.gnu_hash,
                elf::DT_HASH => &mut exports.hash,
                _ => continue,
            };
            // glibc has added the bias to most entries, and the other loaders have not.
            *table = Some(if value < bias { value + bias } else { value });
        }
        exports
    }

    /// Calls `test` with the index of each symbol that may have this name, until it returns an answer.
    fn search<T>(&self, name: &[u8], test: impl Fn(usize) -> Option<T>) -> Option<T> {
        // SAFETY: the loader uses the same tables in the same way.
        let word = |table, index| unsafe { element::<u32>(table, index) } as usize;
        let Some(table) = self.gnu_hash else {
            let table = self.hash?;
            let buckets = word(table, 0);
            let first = word(table, 2 + (elf::hash(name) as usize).checked_rem(buckets)?);
            return std::iter::successors(Some(first), |&index| Some(word(table, 2 + buckets + index)))
                .take_while(|&index| index != 0)
                .find_map(test);
        };
        let (count, first_hashed, buckets) = (word(table, 0), word(table, 1), 4 + 2 * word(table, 2));
        let hash = elf::gnu_hash(name) as usize;
        let first = Some(word(table, buckets + hash.checked_rem(count)?))
            .filter(|&index| index >= first_hashed.max(1));
        // This is the hash of the symbol's name, except that the lowest bit marks the end of a chain.
        let entry = |index: usize| word(table, buckets + count + index - first_hashed);
        let chain = std::iter::successors(first, |&index| (entry(index) & 1 == 0).then_some(index + 1));
        chain.filter(|&index| entry(index) | 1 == hash | 1).find_map(test)
    }

    /// False if the module is sure to define nothing of this name, of any kind or version.
    pub fn may_define(&self, name: &[u8]) -> bool {
        self.search(name, Some).is_some()
    }

    /// The hash of the name of the version that has this index.
    fn version_hash(&self, index: u16) -> Option<u32> {
        let mut definition = self.version_names?;
        loop {
            // SAFETY: this is an `Elf_Verdef`, with its index, its hash and the distance to the next one.
            let (own, hash, next) = unsafe {
                (element::<u16>(definition, 2), element(definition, 2), element::<u32>(definition, 4))
            };
            if own == index {
                return Some(hash);
            }
            definition += Some(next as usize).filter(|&next| next != 0)?;
        }
    }

    /// The address of a function that the module defines. Without a version, it is the default one.
    pub fn function(&self, name: &[u8], version: Option<&[u8]>) -> Option<usize> {
        self.symbol(name, version, &[elf::STT_FUNC])
    }

    #[inline]
    fn symbol(&self, name: &[u8], version: Option<&[u8]>, types: &[elf::SymbolType]) -> Option<usize> {
        let (symbols, strings, versions) = (self.symbols?, self.strings?, self.versions);
        self.search(name, |index| {
            // SAFETY: the index is from the hash table, and names are terminated.
            let (symbol, own_name, own_version) = unsafe {
                let symbol = element::<elf::Sym64<NativeEndian>>(symbols, index);
                let own_name = CStr::from_ptr((strings + symbol.st_name(NativeEndian) as usize) as *const _);
                (symbol, own_name.to_bytes(), versions.map_or(1, |versions| element::<u16>(versions, index)))
            };
            let fits = match version {
                Some(version) if own_version > 1 => {
                    self.version_hash(own_version & !HIDDEN_VERSION) == Some(elf::hash(version))
                }
                _ => own_version & HIDDEN_VERSION == 0,
            };
            let is_defined = !symbol.is_undefined(NativeEndian) && types.contains(&symbol.st_type());
            (is_defined && own_name == name && fits)
                .then(|| self.bias.wrapping_add(symbol.st_value(NativeEndian) as usize))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_dlsym() {
        // SAFETY: the names are terminated.
        let expected = [c"qsort", c"pthread_cond_wait"]
            .map(|name| unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) } as usize);
        assert_eq!(find_all([b"qsort", b"pthread_cond_wait"], true), Some(expected));
        assert_eq!(find_all([b"qsort", b"no_such_function"], false), None);
    }

    #[test]
    #[cfg(all(target_env = "gnu", target_arch = "x86_64"))]
    fn tells_versions_apart() {
        let mut found = Vec::new();
        each_module(&mut |module| {
            let versions = [&b"GLIBC_2.2.5"[..], b"GLIBC_2.3.2", b"GLIBC_9"];
            found.extend(
                versions.iter().filter_map(|version| module.function(b"pthread_cond_wait", Some(version))),
            );
            ControlFlow::Continue(())
        });
        assert!(found.len() == 2 && found[0] != found[1], "{found:x?}");
    }
}
