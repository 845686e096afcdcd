//! The happens-before graph: the paper's Algorithm 1, with chain-decomposed vector clocks.
//!
//! Nodes are evaluated once, in trace order. Only LooperAtomic points backward: it can order the begin of an
//! event that is under way, and evaluation then resumes from there. Edges are only ever added, so a node keeps
//! its chain.

mod direct;

use super::clock::ChainClock;
use super::operations::{Message, MessageKind, Node, OperationKind, OperationLog, Rule, Rules};
use super::progress::ProgressCallback;
use rustc_hash::FxHashMap;

#[derive(Default)]
struct Chain {
    nodes: Vec<Node>,
    /// Each with its position, from 1.
    enqueues: Vec<(u32, u32)>,
    begins: Vec<(u32, u32)>,
}

/// Messages that have ended, in that order.
#[derive(Default)]
struct EndedMessages {
    front: Vec<u32>,
    ipc: Vec<u32>,
}

pub struct HappensBefore<'a> {
    log: &'a OperationLog,
    rules: Rules,
    edges: direct::Edges,
    /// A node's clock includes the node.
    clocks: Vec<ChainClock>,
    /// Each node's chain and position.
    places: Vec<(u32, u32)>,
    chains: Vec<Chain>,
    /// Whether a later node of its event or thread will need its chain.
    is_continued: Vec<bool>,
    ended: FxHashMap<u64, EndedMessages>,
}

/// The entries of a chain's list that lie above `floor` and up to `ceiling`, latest first.
fn between(list: &[(u32, u32)], floor: u32, ceiling: u32) -> impl Iterator<Item = u32> {
    let below = &list[..list.partition_point(|&(position, _)| position <= ceiling)];
    below.iter().rev().take_while(move |(position, _)| *position > floor).map(|(_, message)| *message)
}

impl<'a> HappensBefore<'a> {
    pub fn build(log: &'a OperationLog, rules: Rules, progress: ProgressCallback) -> Self {
        let (edges, count) = (direct::edges(log, rules), log.operations.len());
        let mut is_continued = vec![false; count];
        edges.previous.iter().flatten().for_each(|&node| is_continued[node as usize] = true);
        let (places, chains, ended) = Default::default();
        let mut graph = Self {
            log,
            rules,
            edges,
            clocks: vec![ChainClock::default(); count],
            places,
            chains,
            is_continued,
            ended,
        };
        graph.add_atomic_edges_early();
        let mut node = 0;
        while (node as usize) < count {
            if node % 4096 == 0 {
                progress("ordering", node as usize, count);
            }
            node = graph.evaluate(node).unwrap_or(node + 1);
        }
        graph
    }

    fn message(&self, message: u32) -> &'a Message {
        &self.log.messages[message as usize]
    }

    /// The event of a node, if a looper runs it.
    fn looper_event(&self, node: Node) -> Option<&'a Message> {
        self.log.operations[node as usize]
            .event
            .map(|event| self.message(event))
            .filter(|event| event.timing.looper().is_some())
    }

    /// The edge that LooperAtomic makes of any ordering from `earlier` to `later`.
    fn atomic_edge(&self, earlier: &Message, later: &Message) -> Option<Node> {
        earlier.end.filter(|&end| {
            Some(end) < later.begin
                && earlier.timing.looper() == later.timing.looper()
                && self.rules.has(Rule::LooperAtomic)
        })
    }

    /// Applies LooperAtomic to the direct edges before evaluation starts, which saves most of the going back.
    fn add_atomic_edges_early(&mut self) {
        for node in 0..self.clocks.len() as Node {
            let Some((event, begin)) = self.looper_event(node).and_then(|event| Some((event, event.begin?)))
            else {
                continue;
            };
            let sources = self.edges.others[node as usize].iter();
            let ends: Vec<_> =
                sources.filter_map(|&source| self.atomic_edge(self.looper_event(source)?, event)).collect();
            self.edges.others[begin as usize].extend(ends);
        }
    }

    fn has(&self, clock: &ChainClock, node: Node) -> bool {
        let (chain, position) = self.places[node as usize];
        clock.get(chain) >= position
    }

    /// Whether `a` happens before `b`, or is `b`.
    pub fn reaches(&self, a: Node, b: Node) -> bool {
        a <= b && self.has(&self.clocks[b as usize], a)
    }

    /// Whether one event ends before a later one begins.
    pub fn are_ordered(&self, a: u32, b: u32) -> bool {
        self.message(a).end.zip(self.message(b).begin).is_some_and(|(end, begin)| self.reaches(end, begin))
    }

    pub fn size(&self) -> (usize, usize) {
        (self.chains.iter().map(|chain| chain.nodes.len()).sum(), self.chains.len())
    }

    /// Adds the edges that are not implied yet, latest first. True if there was one.
    fn add(&mut self, node: Node, clock: &mut ChainClock, mut sources: Vec<Node>) -> bool {
        sources.sort_unstable();
        let before = self.edges.others[node as usize].len();
        for source in sources.into_iter().rev().filter(|&source| source < node) {
            if !self.has(clock, source) {
                clock.join(&self.clocks[source as usize]);
                self.edges.others[node as usize].push(source);
            }
        }
        self.edges.others[node as usize].len() > before
    }

    fn inherited(&mut self, node: Node) -> ChainClock {
        let mut clock = self.edges.previous[node as usize]
            .map(|previous| self.clocks[previous as usize].clone())
            .unwrap_or_default();
        let sources = &mut self.edges.others[node as usize];
        sources.sort_unstable();
        for &source in self.edges.others[node as usize].iter().rev() {
            if !self.has(&clock, source) {
                clock.join(&self.clocks[source as usize]);
            }
        }
        clock
    }

    /// Computes a node's clock. Returns the earlier node from which evaluation must resume, if that has
    /// gained an edge.
    fn evaluate(&mut self, node: Node) -> Option<Node> {
        let what = self.log.operations[node as usize].what;
        if what == OperationKind::Nothing {
            self.places.resize(self.places.len().max(node as usize + 1), (0, 0));
            return None;
        }
        let mut clock = self.inherited(node);
        match what {
            OperationKind::Begin(message) => self.begin(node, self.message(message), &mut clock),
            OperationKind::Remove(message) if self.rules.has(Rule::MsgRemove) => {
                let message = self.message(message);
                let begin = message.begin.filter(|_| self.has(&clock, message.enqueue));
                self.add(node, &mut clock, Vec::from_iter(begin));
            }
            _ => {}
        }
        if self.places.len() == node as usize {
            self.place(node, &clock);
        }
        clock.raise(self.places[node as usize].0, self.places[node as usize].1);
        self.clocks[node as usize] = clock;

        let (event, previous) = self
            .looper_event(node)
            .zip(self.edges.previous[node as usize])
            .filter(|_| !self.edges.others[node as usize].is_empty())?;
        let begin = event.begin?;
        let mut ends = self.entered(&self.clocks[node as usize], &self.clocks[previous as usize], event);
        ends.retain(|&end| !self.reaches(end, begin));
        self.edges.others[begin as usize].extend(&ends);
        (!ends.is_empty()).then_some(begin)
    }

    /// The edges that LooperAtomic requires: the ends of the looper's events whose begin is in `clock` and
    /// not in `floor`. The latest on each chain is enough.
    fn entered(&self, clock: &ChainClock, floor: &ChainClock, event: &Message) -> Vec<Node> {
        let latest = |chain: u32| {
            between(&self.chains[chain as usize].begins, floor.get(chain), clock.get(chain))
                .find_map(|other| self.atomic_edge(self.message(other), event))
        };
        clock.ahead_of(floor).into_iter().filter_map(latest).collect()
    }

    /// The ends of the messages that were enqueued before `message` and that `is_ahead` accepts. The search is pruned
    /// at one for which `is_alike` holds, since all that is ahead of that one is ordered before it already.
    fn enqueued_before(
        &self,
        message: &Message,
        is_ahead: impl Fn(&Message) -> bool,
        is_alike: impl Fn(&Message) -> bool,
    ) -> Vec<Node> {
        let (clock, mut floor, mut ends) =
            (&self.clocks[message.enqueue as usize], ChainClock::default(), Vec::new());
        let mut search = |chain: u32, floor: &mut ChainClock| {
            for other in between(&self.chains[chain as usize].enqueues, floor.get(chain), clock.get(chain))
                .map(|other| self.message(other))
            {
                if let Some(end) = other.end.filter(|&end| Some(end) < message.begin && is_ahead(other)) {
                    ends.push(end);
                    if is_alike(other) {
                        return floor.join(&self.clocks[other.enqueue as usize]);
                    }
                }
            }
        };
        let own = self.places[message.enqueue as usize].0;
        search(own, &mut floor);
        // The latest enqueues prune the most.
        let latest = |chain: u32| {
            Some((
                between(&self.chains[chain as usize].enqueues, floor.get(chain), clock.get(chain)).next()?,
                chain,
            ))
        };
        let mut chains: Vec<_> =
            clock.ahead_of(&floor).into_iter().filter(|&chain| chain != own).filter_map(latest).collect();
        chains.sort_unstable();
        chains.into_iter().rev().for_each(|(_, chain)| search(chain, &mut floor));
        ends
    }

    /// Latest first.
    fn ended_before(
        &self,
        node: Node,
        message: &Message,
        list: fn(&EndedMessages) -> &Vec<u32>,
    ) -> impl Iterator<Item = (Node, &'a Message)> {
        let all = self
            .ended
            .get(&message.timing.dispatcher)
            .into_iter()
            .flat_map(list)
            .rev()
            .map(|&other| self.message(other));
        all.filter_map(move |other| Some((other.end.filter(|&end| end < node)?, other)))
    }

    /// The rules whose premises are about the two enqueues.
    fn queued_ahead(&self, node: Node, message: &Message) -> Vec<Node> {
        let (timing, mut ends) = (&message.timing, Vec::new());
        match timing.kind {
            MessageKind::Delayed | MessageKind::Idle if self.rules.has(Rule::MsgBegin1) => {
                ends = self.enqueued_before(
                    message,
                    |other| other.timing.stays_ahead_of(timing),
                    |other| other.timing == *timing,
                );
            }
            MessageKind::AtTime if self.rules.has(Rule::MsgBegin1) => {
                let is_ahead = |other: &Message| {
                    other.timing.stays_ahead_of(timing) && self.reaches(other.enqueue, message.enqueue)
                };
                ends.extend(
                    self.ended_before(node, message, |ended| &ended.front)
                        .filter(|(_, other)| is_ahead(other))
                        .map(|(end, _)| end),
                );
            }
            MessageKind::Ipc => {
                let is_ipc = |other: &Message| {
                    (other.timing.kind, other.timing.dispatcher) == (timing.kind, timing.dispatcher)
                };
                if self.rules.has(Rule::IpcAsync) && !timing.is_synchronous {
                    ends = self.enqueued_before(
                        message,
                        |other| {
                            is_ipc(other)
                                && !other.timing.is_synchronous
                                && other.poster.0 == message.poster.0
                        },
                        |_| true,
                    );
                }
                let mut floor = 0;
                for (end, other) in self
                    .ended_before(node, message, |ended| &ended.ipc)
                    .take_while(|_| self.rules.has(Rule::IpcHandle))
                {
                    if end < floor {
                        break;
                    }
                    if other.timing.value == timing.value
                        && other.enqueue < message.enqueue
                        && (other.timing.is_synchronous || !timing.is_synchronous)
                    {
                        ends.push(end);
                        floor = if other.timing.is_synchronous == timing.is_synchronous {
                            floor.max(other.enqueue)
                        } else {
                            floor
                        };
                    }
                }
            }
            _ => {}
        }
        if message.is_from_glib && message.poster.0 == message.thread && self.rules.has(Rule::Priority) {
            let first = self.log.messages.partition_point(|other| other.enqueue <= message.enqueue);
            let own = self.log.messages[first..]
                .iter()
                .take_while(|other| other.enqueue < node)
                .filter(|other| other.poster.0 == message.poster.0);
            ends.extend(
                own.take_while(|other| other.batch == message.batch)
                    .filter(|other| other.timing.outranks(timing))
                    .filter_map(|other| other.end),
            );
        }
        ends
    }

    fn begin(&mut self, node: Node, message: &'a Message, clock: &mut ChainClock) {
        let ends = self.queued_ahead(node, message);
        self.add(node, clock, ends);
        if message.timing.looper().is_none() {
            return;
        }
        // If an event of this looper begins before such an end, it also ends before it, and needs no new edge.
        let is_closed = |&&source: &&Node| {
            self.looper_event(source).is_some_and(|other| self.atomic_edge(other, message) == Some(source))
        };
        let floor = self.edges.others[node as usize]
            .iter()
            .filter(is_closed)
            .max()
            .map(|&end| self.clocks[end as usize].clone())
            .unwrap_or_default();
        let ends = self.entered(clock, &floor, message);
        self.add(node, clock, ends);
        while self.rules.has(Rule::MsgBegin2) {
            let later = self
                .ended_before(node, message, |ended| &ended.front)
                .take_while(|(end, _)| *end > message.enqueue);
            let has_overtaken = |other: &Message| {
                other.timing.overtakes(&message.timing)
                    && self.reaches(message.enqueue, other.enqueue)
                    && self.has(clock, other.enqueue)
            };
            let ends = later.filter(|(_, other)| has_overtaken(other)).map(|(end, _)| end).collect();
            if !self.add(node, clock, ends) {
                break;
            }
        }
    }

    /// A node continues its event or thread, or else any chain that has ended before it.
    fn place(&mut self, node: Node, clock: &ChainClock) {
        let is_free = |&chain: &u32| {
            let nodes = &self.chains[chain as usize].nodes;
            clock.get(chain) as usize == nodes.len()
                && nodes.last().is_some_and(|&last| !self.is_continued[last as usize])
        };
        let chain_of = |source: Node| self.places[source as usize].0;
        let reused = self.edges.previous[node as usize].map(chain_of).or_else(|| {
            self.edges.others[node as usize]
                .iter()
                .map(|&source| chain_of(source))
                .chain((0..self.chains.len() as u32).rev())
                .find(is_free)
        });
        let index = reused.unwrap_or(self.chains.len() as u32);
        self.chains.resize_with(self.chains.len().max(index as usize + 1), Chain::default);
        let chain = &mut self.chains[index as usize];
        chain.nodes.push(node);
        let position = chain.nodes.len() as u32;
        self.places.push((index, position));
        match self.log.operations[node as usize].what {
            OperationKind::Enqueue(message) => chain.enqueues.push((position, message)),
            OperationKind::Begin(message) => chain.begins.push((position, message)),
            OperationKind::End(message) => {
                let timing = self.message(message).timing;
                match timing.kind {
                    MessageKind::Front => {
                        self.ended.entry(timing.dispatcher).or_default().front.push(message)
                    }
                    MessageKind::Ipc => self.ended.entry(timing.dispatcher).or_default().ipc.push(message),
                    _ => {}
                }
            }
            _ => {}
        }
    }

    /// Computes all clocks again. At the begin of each event, `visit` can ask which events come before it,
    /// and add more.
    pub fn extend(&mut self, progress: ProgressCallback, mut visit: impl FnMut(u32, &mut EventStart)) {
        for node in (0..self.clocks.len() as Node)
            .filter(|&node| self.log.operations[node as usize].what != OperationKind::Nothing)
        {
            if node % 4096 == 0 {
                progress("covering", node as usize, self.clocks.len());
            }
            let mut clock = self.inherited(node);
            if let OperationKind::Begin(event) = self.log.operations[node as usize].what {
                visit(event, &mut EventStart { graph: self, clock: &mut clock, node });
            }
            clock.raise(self.places[node as usize].0, self.places[node as usize].1);
            self.clocks[node as usize] = clock;
        }
    }
}

pub struct EventStart<'a> {
    graph: &'a HappensBefore<'a>,
    clock: &'a mut ChainClock,
    node: Node,
}

impl EventStart<'_> {
    fn end(&self, event: u32) -> Option<Node> {
        self.graph.message(event).end.filter(|&end| end < self.node)
    }

    pub fn follows(&self, event: u32) -> bool {
        self.end(event).is_some_and(|end| self.graph.has(self.clock, end))
    }

    pub fn put_after(&mut self, event: u32) {
        self.end(event).inspect(|&end| self.clock.join(&self.graph.clocks[end as usize]));
    }
}
