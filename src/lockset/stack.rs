//! Maps a real call stack to places in the effects, and gives the future locksets that fit it.
//!
//! The paper pushes a continuation effect at each call. Here each return address stands for one. An
//! optimized frame hides calls that were inlined or made as jumps, so it maps to chains of calls.
//! Where several chains fit, all are followed and their locksets joined.

use super::future::{FutureLockset, Futures, PartialFuture};
use super::program::{Detail, EffectsAnalysis, Place};
use super::pruning::Pruning;
use super::sorted_set::SortedSet;
use crate::format::effects::link::Layout;
use crate::format::effects::{Action, Base, ClassId, EXIT, Function, FunctionId, LocatedId, Lock};
use crate::format::relation::Relation;
use crate::sys::sort::SortRarely;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub const MAX_STACK_DEPTH: usize = 64;
/// How many frames that a hand-written file does not mention may lie between a function and its lock.
const MAX_WRAPPER_DEPTH: usize = 8;
const MAX_CHAIN_LENGTH: usize = 24;
const MAX_STEPS: usize = 20_000;
const MAX_PARTIAL_FUTURES: usize = 64;
/// The budget of the search through all callers. It is small because the program waits for the answer.
const CALLER_STEPS: usize = 5_000;
/// How many frames are read when that search runs out. Each distinct stack is solved separately, so this
/// bounds their number.
const DEPTH_WITH_MANY_CALLERS: usize = 8;

/// A [`EffectsAnalysis`] together with the addresses at which its symbols are loaded.
pub struct LoadedEffects<'a> {
    pub program: &'a EffectsAnalysis,
    pub layout: Layout,
    pub pruning: Pruning<'a>,
    code: Vec<(Range<usize>, FunctionId)>,
    /// `site` blocks by their first return address.
    blocks: BTreeMap<usize, Vec<FunctionId>>,
    /// Whether a function may lock through wrappers that the file leaves out.
    skips_wrappers: bool,
    /// For each function, whether a search through its callers has run out of steps. It is a hint that only
    /// changes from false to true.
    has_many_callers: Vec<AtomicBool>,
    /// The same for the search through the calls that may be inlined in it.
    has_many_chains: Vec<AtomicBool>,
}

/// The acquisition that is asked about.
#[derive(Clone, Copy)]
pub struct AcquisitionQuery {
    /// `None` for whichever lock it may be.
    pub address: Option<usize>,
    pub is_wait: bool,
    pub older: u8,
}

/// Gives the return address at a depth. It is asked only as far as the answer depends on the stack.
pub type ReturnAddresses<'a> = &'a mut dyn FnMut(usize) -> Option<usize>;

struct ChainSearch<'a> {
    address: usize,
    is_goal: &'a dyn Fn(&Action) -> bool,
    chain: Vec<Place>,
    found: Vec<Vec<Place>>,
    steps: usize,
}

/// Whether nothing but the return can follow a node.
fn can_be_last(function: &Function, node: usize) -> bool {
    let (mut seen, mut work) = (BTreeSet::new(), function.nodes[node].next.clone());
    while let Some(node) = work.pop() {
        if matches!(function.nodes[node].action, Action::Pass) && seen.insert(node) {
            work.extend(&function.nodes[node].next);
        }
    }
    seen.contains(&EXIT)
}

impl<'a> LoadedEffects<'a> {
    pub fn new(program: &'a EffectsAnalysis, layout: Layout, pruning: Pruning<'a>) -> Self {
        let effects = &program.effects;
        let flags = || effects.functions.iter().map(|_| AtomicBool::new(false)).collect();
        let mut image = Self {
            program,
            layout,
            pruning,
            has_many_callers: flags(),
            has_many_chains: flags(),
            code: Vec::new(),
            blocks: BTreeMap::new(),
            skips_wrappers: effects.has_hand_written_function(),
        };
        for (id, function) in effects.functions.iter().enumerate() {
            if let Some(&(symbol, offset)) = function.path.first() {
                image
                    .address(symbol, offset)
                    .inspect(|&address| image.blocks.entry(address).or_default().push(id));
            } else {
                image
                    .code
                    .extend(image.layout.ranges[function.symbol].iter().map(|range| (range.clone(), id)));
            }
        }
        image.code.sort_rarely(|(range, _)| range.start);
        image
    }

    pub fn address(&self, symbol: usize, offset: i64) -> Option<usize> {
        Some(self.layout.ranges[symbol].first()?.start.wrapping_add_signed(offset as isize))
    }

    /// The return addresses at which a variable can be read, each with the relations that give its value.
    pub fn frames_with(&self, id: LocatedId) -> Vec<(usize, &'a [Relation])> {
        let effects = &self.program.effects;
        let (located, function) = (&effects.located[id], &effects.functions[effects.located[id].function]);
        let address = |site: Option<u64>| match site {
            Some(offset) => Some(self.layout.biases[function.binary?]?.wrapping_add(offset as usize)),
            None => function.path.last().and_then(|&(symbol, offset)| self.address(symbol, offset)),
        };
        located
            .frames
            .iter()
            .filter_map(|(site, relations)| Some((address(*site)?, &relations[..])))
            .collect()
    }

    /// The addresses that a class has by declaration.
    pub fn members(&self, class: ClassId) -> impl Iterator<Item = Range<usize>> {
        self.program.effects.classes[class].members.iter().filter_map(|&(symbol, offset)| match offset {
            Some(offset) => self.address(symbol, offset).map(|address| address..address.saturating_add(1)),
            None => self.layout.ranges[symbol].first().cloned(),
        })
    }

    fn is_member(&self, class: ClassId, address: usize) -> bool {
        self.members(class).any(|range| range.contains(&address))
    }

    /// The functions that contain a return address. There are several if the linker has folded equal
    /// functions into one.
    fn functions_at(&self, address: usize) -> impl Iterator<Item = FunctionId> {
        let below = &self.code[..self.code.partition_point(|(range, _)| range.start < address)];
        below.iter().rev().take_while(move |(range, _)| address <= range.end).map(|(_, function)| *function)
    }

    /// The chains of inlined and tail calls that lead from the frame at `address` to a goal, each with its
    /// outermost call first. `None` if there are too many.
    fn chains(&self, address: usize, is_goal: &dyn Fn(&Action) -> bool) -> Option<Vec<Vec<Place>>> {
        let mut search = ChainSearch { address, is_goal, chain: Vec::new(), found: Vec::new(), steps: 0 };
        for function in self.functions_at(address) {
            (!self.has_many_chains[function].load(Relaxed))
                .then(|| self.descend(&mut search, function, false))?;
            if search.steps >= MAX_STEPS {
                self.has_many_chains[function].store(true, Relaxed);
                return None;
            }
        }
        Some(search.found)
    }

    /// With `is_called`, the frame is known to be at a call of this function or of one that jumps here.
    fn descend(&self, search: &mut ChainSearch, id: FunctionId, is_called: bool) {
        let function = &self.program.effects.functions[id];
        if search.steps >= MAX_STEPS
            || search.chain.len() == MAX_CHAIN_LENGTH
            || search.chain.iter().filter(|place| place.0 == id).count() == 2
        {
            return;
        }
        let bias = function.binary.and_then(|binary| self.layout.biases[binary]);
        let offset = bias.map(|bias| search.address.wrapping_sub(bias) as u64);
        let is_here = |sites: &[u64]| offset.is_some_and(|offset| sites.contains(&offset));
        let is_marked = function.nodes.iter().any(|node| is_here(&node.sites));
        for (index, node) in function.nodes.iter().enumerate() {
            search.steps += 1;
            let callee = if let Action::Call(callee, _) = node.action { Some(callee) } else { None };
            let is_goal = (search.is_goal)(&node.action);
            // The code of a step without any site has been merged with that of another.
            let fits = || match is_marked {
                true => is_here(&node.sites) || node.sites.is_empty(),
                false => !is_called || can_be_last(function, index),
            };
            if search.steps >= MAX_STEPS || !(is_goal || callee.is_some()) || !fits() {
                continue;
            }
            search.chain.push((id, index));
            if is_goal {
                search.found.push(search.chain.clone());
            }
            if let Some(callee) = callee {
                self.descend(search, callee, if is_marked { is_here(&node.sites) } else { is_called });
            }
            search.chain.pop();
        }
    }

    fn fits(&self, taken: Lock, request: AcquisitionQuery) -> bool {
        let is_closed = |&class: &ClassId| self.program.effects.classes[class].is_closed;
        request.address.is_none_or(|address| match taken.base {
            Base::Global(symbol) => self.address(symbol, taken.offset) == Some(address),
            _ => taken.class.filter(is_closed).is_none_or(|class| self.is_member(class, address)),
        })
    }

    fn return_to(&self, partial: PartialFuture, calls: &[Place]) -> PartialFuture {
        calls.iter().rev().fold(partial, |partial, &call| self.program.return_to(&partial, call).0)
    }

    /// The acquisitions that can be under way in a frame.
    fn starts(&self, address: usize, request: AcquisitionQuery) -> Vec<PartialFuture> {
        let is_goal = |action: &Action| match action {
            Action::Lock { .. } => !request.is_wait,
            Action::Wait(_) => request.is_wait,
            _ => false,
        };
        let begin = |place| self.program.begin(place, request.older, Detail::OBJECTS);
        let start =
            |chain: &Vec<Place>| chain.split_last().map(|(last, calls)| self.return_to(begin(*last), calls));
        let mut starts: SortedSet<_> = match self.chains(address, &is_goal) {
            Some(chains) => chains.iter().filter_map(start).collect(),
            None => self
                .program
                .acquisitions()
                .filter(|&place| is_goal(self.program.action(place)))
                .map(begin)
                .collect(),
        };
        starts.retain(|partial| self.fits(partial.taken(), request));
        starts.into_iter().collect()
    }

    /// Whether two effects have the same graph. A compiler may call one function in place of another that has
    /// the same code.
    fn have_same_shape(&self, a: FunctionId, b: FunctionId) -> bool {
        let [a, b] = [a, b].map(|id| &self.program.effects.functions[id]);
        let same = |(x, y): (&crate::format::effects::Node, &crate::format::effects::Node)| {
            x.next == y.next && std::mem::discriminant(&x.action) == std::mem::discriminant(&y.action)
        };
        (a.parameters.len(), a.nodes.len()) == (b.parameters.len(), b.nodes.len())
            && a.nodes.iter().zip(&b.nodes).all(same)
    }

    /// Continues in the frame whose return address is `address`. `None` if the file has no chain of calls
    /// from that frame to the function.
    fn return_to_frame(&self, partial: &PartialFuture, address: usize) -> Option<Vec<PartialFuture>> {
        let inner = partial.function;
        let calling = |fits: &dyn Fn(FunctionId) -> bool| {
            self.chains(address, &|action| matches!(*action, Action::Call(callee, _) if fits(callee)))
        };
        let mut chains = calling(&|callee| callee == inner)?;
        if chains.is_empty() {
            // A frame of a function that the file leaves out, or of a part split off from this one.
            if self.functions_at(address).all(|function| function == inner) {
                return Some(vec![partial.clone()]);
            }
            chains =
                calling(&|callee| self.have_same_shape(callee, inner)).filter(|chains| !chains.is_empty())?;
        }
        Some(chains.iter().map(|chain| self.return_to(partial.clone(), chain)).collect())
    }

    fn through_all_callers(&self, partials: Vec<PartialFuture>, request: AcquisitionQuery) -> Futures {
        let open: Vec<_> = partials
            .iter()
            .filter(|partial| !partial.is_complete())
            .map(|partial| &self.has_many_callers[partial.function])
            .collect();
        let budget = if open.iter().any(|flag| flag.load(Relaxed)) { 0 } else { CALLER_STEPS };
        let futures = self.program.through_all_callers(partials, budget, &|taken| self.fits(taken, request));
        open.iter()
            .filter(|_| futures.is_cut_short && budget != 0)
            .for_each(|flag| flag.store(true, Relaxed));
        Futures {
            all: futures.all.into_iter().map(|future| self.pruning.pruned(future)).collect(),
            ..futures
        }
    }

    /// Whether the stack could tell nothing more, since all callers give the same.
    fn is_settled(&self, futures: &Futures) -> bool {
        let Some(first) = futures.all.first() else { return true };
        let all = || futures.all.iter();
        let is_exact = first.wants.is_empty() || !futures.is_merged && !futures.is_cut_short;
        is_exact && all().all(|future| (future.taken, &future.wants) == (first.taken, &first.wants))
            || all().all(|future| future.wants.is_empty() && !self.pruning.needs_class(future))
    }

    fn through_stack(
        &self,
        mut partials: Vec<PartialFuture>,
        depths: Range<usize>,
        stack: ReturnAddresses,
        request: AcquisitionQuery,
    ) -> SortedSet<FutureLockset> {
        let mut rest = Vec::new();
        for depth in depths {
            rest.extend(partials.extract_if(.., |partial| partial.is_complete()));
            let Some(address) =
                (1..MAX_PARTIAL_FUTURES).contains(&partials.len()).then(|| stack(depth)).flatten()
            else {
                break;
            };
            let mut outer = SortedSet::default();
            for partial in partials {
                match self.return_to_frame(&partial, address) {
                    Some(found) => outer.extend(found),
                    None => rest.push(partial),
                }
            }
            partials = outer.into_iter().filter(|partial| self.fits(partial.taken(), request)).collect();
        }
        rest.extend(partials);
        self.through_all_callers(rest, request).all
    }

    fn of_blocks(
        &self,
        site: usize,
        request: AcquisitionQuery,
        mut is_on_path: impl FnMut(usize, usize) -> bool,
    ) -> SortedSet<FutureLockset> {
        let mut futures = SortedSet::default();
        for &block in self.blocks.get(&site).into_iter().flatten() {
            let place = self.program.opening(block);
            let partial = self.program.begin(place, request.older, Detail::OBJECTS);
            let mut path = self.program.effects.functions[block].path.iter().enumerate();
            if matches!(self.program.action(place), Action::Wait(_)) == request.is_wait
                && self.fits(partial.taken(), request)
                && path.all(|(depth, &(symbol, offset))| {
                    self.address(symbol, offset).is_some_and(|at| is_on_path(depth, at))
                })
            {
                futures.insert(self.pruning.pruned(partial.finish()));
            }
        }
        futures
    }

    /// Every future lockset that a site can have, whatever its callers. `None` if that is not known.
    pub fn possible_futures(
        &self,
        site: usize,
        request: AcquisitionQuery,
    ) -> Option<SortedSet<FutureLockset>> {
        let starts = self.starts(site, request);
        if starts.is_empty() && self.skips_wrappers {
            return None;
        }
        let mut futures = self.through_all_callers(starts, request).all;
        futures.extend(self.of_blocks(site, request, |_, _| true));
        Some(futures)
    }

    /// The future locksets that fit an acquisition. None fits if the file does not cover it. Beyond `callers` frames,
    /// any caller is taken to be possible.
    pub fn futures(
        &self,
        stack: ReturnAddresses,
        callers: usize,
        request: AcquisitionQuery,
    ) -> SortedSet<FutureLockset> {
        let Some(site) = stack(0) else { return SortedSet::default() };
        let mut futures = self.of_blocks(site, request, |depth, address| stack(depth) == Some(address));
        // libstdc++ waits for `std::condition_variable` in a function of its own.
        for depth in 0..if self.skips_wrappers { MAX_WRAPPER_DEPTH } else { 1 + usize::from(request.is_wait) }
        {
            let Some(address) = stack(depth) else { break };
            let starts = self.starts(address, request);
            if starts.is_empty() {
                continue;
            }
            let all = self.through_all_callers(starts.clone(), request);
            let callers = if all.is_cut_short { callers.min(DEPTH_WITH_MANY_CALLERS) } else { callers };
            let depths = depth + 1..(depth + 1 + callers).min(MAX_STACK_DEPTH);
            futures.extend(if self.is_settled(&all) {
                all.all
            } else {
                self.through_stack(starts, depths, stack, request)
            });
            break;
        }
        // A global that a candidate names is no lock of another candidate's class, unless it says so.
        let is_global = |future: &FutureLockset| matches!(future.taken.base, Base::Global(_));
        if let Some(address) = request.address.filter(|_| futures.iter().any(is_global)) {
            futures.retain(|future| future.taken.class.is_none_or(|class| self.is_member(class, address)));
        }
        futures
    }
}
