//! Decides which pointers a file has to name, and by which way it can reach each.

use super::ir::GlobalId;
use super::steps::{Callee, Steps};
use super::targets::{Object, SetId, Target};
use super::threading::Threaded;
use super::threading::graph::{Address, Anchor, Event, Operand, Position};
use crate::format::relation::MAX_LOADS;
use std::collections::{BTreeMap, BTreeSet};

/// Through how many calls an object is named for the sake of a lock behind one of its pointers. Without a limit, a
/// context that every function passes on would give each lock a name for each way to it.
const MAX_DISTANCE: usize = 3;
/// A call with more callees names no objects.
const MAX_CALLEES: usize = 16;

/// What a function needs to know of an argument.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    #[default]
    Nothing,
    /// Which object it is, if the caller knows.
    Object,
    /// That, or at least its class.
    Lock,
}

#[derive(Clone, Default, PartialEq)]
pub struct Parameter {
    pub need: Need,
    /// The pointers that the function or its callees follow from it.
    followed: BTreeSet<SetId>,
    /// The fewest calls from here to such a lock, or 0 for a lock in the object itself.
    distance: Option<usize>,
}

/// A pointer as the file names it.
#[derive(Clone, Default)]
pub struct Route {
    pub anchor: Anchor,
    /// The offsets of the pointers on the way, and then that in the last object.
    pub loads: Vec<i32>,
    pub offset: i64,
    pub targets: SetId,
    pub has_field: bool,
    pub need: Need,
}

/// The arguments of each callee of each statement.
pub type Routes = BTreeMap<Position, BTreeMap<Callee, Vec<Route>>>;

pub struct Operands {
    /// For the functions that are written and for the annotated ones.
    pub parameters: BTreeMap<GlobalId, Vec<Parameter>>,
    pub routes: BTreeMap<GlobalId, Routes>,
}

struct Search<'a> {
    steps: &'a Steps<'a>,
    threaded: &'a mut Threaded,
    /// For a function and some cells, the statements before which it may have stored there while it held a lock.
    changed: BTreeMap<(GlobalId, SetId), BTreeSet<Position>>,
}

impl Search<'_> {
    /// The library reads a pointer when the first lock is taken. That is too early if the thread then changes it.
    fn is_stable(&mut self, id: GlobalId, at: Position, cells: SetId) -> bool {
        let Threaded { graphs, sets, writes } = self.threaded;
        let changed = self.changed.entry((id, cells)).or_insert_with(|| {
            let mut is_store = |event: &Event| matches!(event, Event::Write(writer) if writes.may_change(writer, cells, sets));
            let mut found = BTreeSet::new();
            graphs[&id].follow(graphs[&id].events().filter(|it| is_store(it.1)).map(|it| it.0), &mut |at, event| match event {
                Event::Statement(_) => found.insert(at),
                other => !matches!(other, Event::Released),
            });
            found
        });
        !changed.contains(&at)
    }

    /// Also returns the pointers that it follows.
    fn route(
        &mut self,
        id: GlobalId,
        at: Position,
        operand: &Operand,
        callee: &Parameter,
    ) -> (Route, Vec<SetId>) {
        let Operand { address: Address { anchor, offset }, targets, has_field, .. } = *operand;
        let mut route = Route { anchor, loads: Vec::new(), offset, targets, has_field, need: callee.need };
        let mut followed = Vec::from_iter(callee.followed.iter().copied());
        // A function without callers in the program has parameters of unknown value, so this is safe.
        let is_given = matches!(anchor, Anchor::Parameter(_)) && !self.steps.pointers.threads.contains(&id);
        if let (&[Target { object: Object::Global(global), offset }], false) =
            (&self.threaded.sets[targets], is_given || matches!(anchor, Anchor::Global(_)))
        {
            (route.anchor, route.offset) = (Anchor::Global(global), offset);
        }
        if matches!(route.anchor, Anchor::Global(_)) {
            return (route, Vec::new());
        } else if !followed.iter().all(|&cells| self.is_stable(id, at, cells)) {
            return (Route { anchor: Anchor::None, ..route }, Vec::new());
        }
        // The longest way that starts at a variable. One that is too long ends at the last object but one.
        let usable = operand.loads.iter().take_while(|(from, cells)| {
            matches!(from.anchor, Anchor::Parameter(_) | Anchor::Variable(_))
                && self.is_stable(id, at, *cells)
        });
        let count = Some(usable.count()).filter(|&count| count <= MAX_LOADS).unwrap_or(1);
        for (from, cells) in &operand.loads[..count] {
            route.anchor = from.anchor;
            route.loads.insert(0, from.offset as i32);
            followed.push(*cells);
        }
        (route, followed)
    }
}

impl Route {
    /// Whether only the callers of the function can tell its class.
    pub fn is_left_to_caller(&self) -> bool {
        matches!(self.anchor, Anchor::Parameter(_))
            && self.loads.is_empty()
            && !self.has_field
            && self.offset == 0
    }
}

impl Operands {
    pub fn find(steps: &Steps, threaded: &mut Threaded, written: &BTreeSet<GlobalId>) -> Self {
        let annotated = steps.annotated.iter().map(|(&id, used)| {
            (
                id,
                used.iter()
                    .map(|&it| Parameter {
                        need: if it { Need::Lock } else { Need::Nothing },
                        ..Parameter::default()
                    })
                    .collect(),
            )
        });
        let own =
            written.iter().map(|&id| (id, vec![Parameter::default(); steps.program.function(id).parameters]));
        let mut all = Self { parameters: annotated.chain(own).collect(), routes: BTreeMap::new() };
        let (mut callers, mut work) = (BTreeMap::<_, BTreeSet<_>>::new(), written.clone());
        for &id in written {
            threaded.graphs[&id]
                .statements()
                .flat_map(|it| &it.1.callees)
                .for_each(|&callee| _ = callers.entry(callee).or_default().insert(id));
        }
        let mut search = Search { steps, threaded, changed: BTreeMap::new() };
        // In rounds, so that a large function is not updated for each of its callees.
        let mut next = 0;
        while let Some(&id) = work.range(next..).next().or(work.first()) {
            work.remove(&id);
            next = id + 1;
            if all.update(&mut search, id) {
                work.extend(callers.get(&Callee::Function(id)).into_iter().flatten());
            }
        }
        all
    }

    /// Passes what a function's callees need to know on to its own parameters. Returns whether those need more now.
    fn update(&mut self, search: &mut Search, id: GlobalId) -> bool {
        let (mut own, mut routes) = (self.parameters[&id].clone(), Routes::new());
        let shared = |(at, event): (Position, &Event)| {
            if let Event::Statement(it) = event { Some((at, it.clone())) } else { None }
        };
        let statements: Vec<_> = search.threaded.graphs[&id].events().filter_map(shared).collect();
        let (lock, missing) = ([Parameter { need: Need::Lock, ..Parameter::default() }], Operand::default());
        for (at, statement) in statements {
            for &callee in &statement.callees {
                let (parameters, is_annotated) = match callee {
                    Callee::Primitive(_) => (&lock[..], false),
                    Callee::Function(callee) => {
                        (&self.parameters[&callee][..], search.steps.annotated.contains_key(&callee))
                    }
                };
                for (index, parameter) in
                    parameters.iter().enumerate().filter(|it| it.1.need != Need::Nothing || is_annotated)
                {
                    let operand = statement
                        .arguments
                        .get(index)
                        .filter(|_| match parameter.need {
                            Need::Nothing => false,
                            Need::Object => {
                                parameter.distance <= Some(MAX_DISTANCE)
                                    && statement.callees.len() <= MAX_CALLEES
                            }
                            Need::Lock => true,
                        })
                        .unwrap_or(&missing);
                    let (route, followed) = search.route(id, at, operand, parameter);
                    if let (Anchor::Parameter(index), false) =
                        (route.anchor, search.steps.pointers.is_root(id))
                    {
                        own[index].need = own[index].need.max(if route.is_left_to_caller() {
                            route.need
                        } else {
                            Need::Object
                        });
                        let distance =
                            if followed.is_empty() { 0 } else { parameter.distance.unwrap_or(0) + 1 };
                        own[index].distance =
                            Some(own[index].distance.map_or(distance, |it| it.min(distance)));
                        own[index].followed.extend(followed);
                    }
                    routes.entry(at).or_default().entry(callee).or_default().push(route);
                }
            }
        }
        self.routes.insert(id, routes);
        self.parameters.insert(id, own.clone()) != Some(own)
    }
}
