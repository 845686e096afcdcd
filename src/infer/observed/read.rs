//! Reads back the learned part of an effects file, as this release or an earlier one has written it.

use super::model::{Acquisition, Model, ModuleOffset, Name, Nesting, Want};
use super::modules::Modules;
use super::notes;
use crate::format::effects::{Action, Base, ENTRY, Effects, Function, Lock, Node, Position, Problem};
use crate::format::relation::Relations;
use crate::sys::lock::Mode;

fn foreign(at: Position) -> Problem {
    at.problem("the learned part has something of yours", "move it above that part")
}

/// The lock that a statement can wait for, and how it takes that.
fn awaited(node: &Node) -> Option<(Lock, Mode)> {
    match node.action {
        Action::Lock { lock, mode, can_block: true } => Some((lock, mode)),
        Action::Wait(lock) => Some((lock, Mode::Mutex)),
        _ => None,
    }
}

struct Reader<'a> {
    effects: &'a Effects,
    lines: Vec<&'a str>,
    model: Model,
}

impl Reader<'_> {
    fn place(&self, symbol: usize, offset: i64) -> Result<ModuleOffset, Problem> {
        let symbol = &self.effects.symbols[symbol];
        let identity = symbol.binary.and_then(|binary| self.effects.binaries[binary].identity.clone());
        let offset = symbol.declared.first().map(|range| range.start.wrapping_add_signed(offset));
        identity.zip(offset).ok_or_else(|| foreign(symbol.at))
    }

    fn member(&self, &(symbol, offset): &(usize, Option<i64>)) -> Result<Name, Problem> {
        self.place(symbol, offset.unwrap_or(0)).map(if offset.is_some() { Name::Global } else { Name::Array })
    }

    fn name(&self, lock: Lock) -> Result<Name, Problem> {
        match (lock.base, lock.class.map(|class| &self.effects.classes[class])) {
            (Base::Global(symbol), _) => self.place(symbol, lock.offset).map(Name::Global),
            (_, Some(class)) if class.is_closed => self.member(&class.members[0]),
            (_, class) => Ok(class.map_or(Name::Any, |class| Name::Class(class.name.clone()))),
        }
    }

    fn wants(&mut self, opening: &Node, node: &Node) -> Result<Vec<Want>, Problem> {
        let Some((lock, mode)) = awaited(node) else { return Ok(Vec::new()) };
        let (name, line) = (self.name(lock)?, self.lines.get(node.at.line as usize - 1));
        let Some(seen) = line.and_then(|line| notes::read(line)) else {
            let is_constant = matches!(name, Name::Global(_));
            return Ok(vec![Want { lock: name, mode, nesting: None, is_constant }]);
        };
        let mut located = opening.located.iter().map(|&id| &self.effects.located[id]);
        let relations = located
            .find(|it| lock == Lock::new(Base::Variable(it.variable), 0, lock.class))
            .map_or(Relations::Unknown, |it| Relations::Known(it.frames[0].1.clone()));
        let want = |(id, distance)| {
            self.model.nestings.insert(id, Nesting { distance, relations: relations.clone() });
            Want { lock: name.clone(), mode, nesting: Some(id), is_constant: false }
        };
        Ok(seen.into_iter().map(want).collect())
    }

    fn site(&mut self, function: &Function) -> Result<(), Problem> {
        let first = function.nodes[ENTRY].next[0];
        let opening = &function.nodes[first];
        let Some((lock, mode)) = awaited(opening).filter(|_| !function.path.is_empty()) else {
            return Err(foreign(function.nodes[ENTRY].at));
        };
        let path = function.path.iter().map(|&(symbol, offset)| self.place(symbol, offset));
        let (path, is_wait) = (path.collect::<Result<_, _>>()?, matches!(opening.action, Action::Wait(_)));
        let (acquisition, mut wants) =
            (Acquisition { path, lock: self.name(lock)?, mode, is_wait }, Vec::new());
        for node in &function.nodes[first + 1..] {
            wants.extend(self.wants(opening, node)?);
        }
        self.model.sites.entry(acquisition).or_default().extend(wants);
        Ok(())
    }
}

/// `text` is that part alone, after a header.
pub fn read(text: &str, modules: &mut Modules) -> Result<Model, Problem> {
    let effects = Effects::parse(text)?;
    for binary in &effects.binaries {
        binary.identity.as_ref().inspect(|identity| modules.add(identity, &binary.path));
    }
    let mut reader = Reader { effects: &effects, lines: text.lines().collect(), model: Model::default() };
    effects.functions.iter().try_for_each(|function| reader.site(function))?;
    for class in effects.classes.iter().filter(|class| !class.is_closed) {
        let members = class.members.iter().map(|member| reader.member(member)).collect::<Result<_, _>>()?;
        reader.model.members.insert(Name::Class(class.name.clone()), members);
    }
    Ok(reader.model)
}
