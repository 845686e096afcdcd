//! Rewrites the methods of a class that have a site of a signature.

use super::sites::{self, JavaSite};
use crate::bytecode::Result;
use crate::bytecode::body::Body;
use crate::bytecode::class_file::{ClassFile, Code, Method, SYNCHRONIZED};
use crate::bytecode::pool::{Additions, text};
use crate::bytecode::rewrite::{self, Rewritten, Site};
use crate::methods::{ORIGINALS, Original};
use crate::place::class_hash;
use alloc::vec::Vec;

/// The JVM lets no method of a loaded class change its modifiers. So where a debugger or another agent redefines a
/// class, this tells by name and descriptor which methods have to be wrapped, whatever their code is now.
pub type Redefinition<'a> = Option<&'a dyn Fn(&str, &str) -> bool>;

struct Change {
    position: usize,
    rewritten: Rewritten,
    /// It is kept under the number of one of its sites.
    original: Option<(usize, Original)>,
}

fn body_of(class: &ClassFile, method: &Method) -> Result<Body> {
    let Some(position) = class.code_position(method) else { return Body::decode(&[], &class.pool) };
    Body::decode(&Code::parse(&method.attributes[position].content)?.bytes, &class.pool)
}

/// `None` if the method is left as it is.
fn change(
    class: &ClassFile,
    position: usize,
    redefinition: Redefinition,
    pool: &mut Additions,
) -> Result<Option<Change>> {
    let (method, class_name) = (&class.methods[position], class.name()?);
    let (name, descriptor) = (class.pool.utf8(method.name)?, class.pool.utf8(method.descriptor)?);
    let (body, is_synchronized) = (body_of(class, method)?, method.access & SYNCHRONIZED != 0);
    let hash = body.method_hash(name, descriptor, is_synchronized);
    let mut own =
        Vec::from_iter(sites::of_class(class_hash(class_name)).filter(|(_, it)| it.place.method == hash));
    let (class_name, name, descriptor) = (text(class_name), text(name), text(descriptor));
    let has_entry = own.iter().any(|(_, it)| it.place.index.is_none());
    let is_wrapped =
        is_synchronized && redefinition.map_or(has_entry, |was_wrapped| was_wrapped(&name, &descriptor));
    own.retain(|(_, it)| is_wrapped || it.place.index.is_some());
    if own.is_empty() && !is_wrapped {
        return Ok(None);
    }
    let site = |&(number, it): &(usize, &JavaSite)| Site {
        index: it.place.index,
        release: it.place.release,
        number: number as u16,
    };
    let outcome =
        rewrite::rewrite(class, method, &body, &Vec::from_iter(own.iter().map(site)), is_wrapped, pool);
    let Ok(rewritten) = outcome.inspect_err(|reason| own.iter().take(1).for_each(|(_, it)| it.warn(reason)))
    else {
        return Ok(None);
    };
    let original = Original {
        class: class_name,
        name,
        descriptor,
        body,
        is_synchronized,
        is_wrapped,
        rewritten: 0,
        indexes: Vec::new(),
    };
    Ok(Some(Change { position, rewritten, original: own.first().map(|&(number, _)| (number, original)) }))
}

/// Notes what the methods were, so that a later deadlock in them is named as in any other run.
fn remember(bytes: &[u8], changes: Vec<Change>) -> Result<()> {
    let class = ClassFile::parse(bytes)?;
    for Change { position, rewritten, original } in changes {
        let Some((number, original)) = original else { continue };
        let body = body_of(&class, &class.methods[position])?;
        let indexes = rewritten.offsets.iter().map(|&offset| body.index_at(offset)).collect::<Result<_>>()?;
        ORIGINALS.get().map(|all| all[number].set(Original { rewritten: body.hash, indexes, ..original }));
    }
    Ok(())
}

fn rewrite_class(bytes: &[u8], redefinition: Redefinition) -> Result<Option<Vec<u8>>> {
    let mut class = ClassFile::parse(bytes)?;
    let (mut pool, mut changes) = (class.pool.additions(), Vec::new());
    for position in 0..class.methods.len() {
        changes.extend(change(&class, position, redefinition, &mut pool)?);
    }
    if changes.is_empty() {
        return Ok(None);
    }
    changes.iter().for_each(|change| class.methods[change.position] = change.rewritten.method.clone());
    let bytes = class.to_bytes(&pool)?;
    remember(&bytes, changes)?;
    Ok(Some(bytes))
}

/// The new class file, if the class has a site. A class loader need not give the name.
pub fn class(name: Option<&[u8]>, bytes: &[u8], redefinition: Redefinition) -> Option<Vec<u8>> {
    let name = name.or_else(|| ClassFile::parse(bytes).ok()?.name().ok())?;
    let (_, first) = sites::of_class(class_hash(name)).next()?;
    rewrite_class(bytes, redefinition).inspect_err(|reason| first.warn(reason)).ok()?
}
