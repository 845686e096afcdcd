//! The rules whose premises do not mention happens-before. Each edge comes from one look-up.

use crate::races::operations::{MessageKind, Node, Operation, OperationKind, OperationLog, Rule, Rules};
use rustc_hash::FxHashMap;

#[derive(Default)]
struct ThreadEdges {
    init: Option<Node>,
    last_outside: Option<Node>,
    /// The operations that nothing in the thread follows, for its exit.
    before_exit: Vec<Node>,
}

#[derive(Default)]
struct Callback {
    register: Option<Node>,
    last_synchronous: Option<Node>,
    invocations: Vec<Node>,
}

pub struct Edges {
    /// The operation before each in its event, or outside events in its thread.
    pub previous: Vec<Option<Node>>,
    pub others: Vec<Vec<Node>>,
}

pub fn edges(log: &OperationLog, rules: Rules) -> Edges {
    let (mut threads, mut callbacks) =
        (FxHashMap::<u32, ThreadEdges>::default(), FxHashMap::<u32, Callback>::default());
    let (mut last_in_event, mut last_native) = (vec![None; log.messages.len()], FxHashMap::default());
    let mut edges = Edges { previous: Vec::new(), others: Vec::new() };
    for (node, &Operation { thread, event, what }) in (0..).zip(&log.operations) {
        let (thread, mut others) = (threads.entry(thread).or_default(), Vec::new());
        let previous = match event {
            _ if what == OperationKind::Nothing => None,
            Some(event) => last_in_event[event as usize].replace(node).filter(|_| rules.has(Rule::EventOp)),
            None => thread.last_outside.replace(node).filter(|_| rules.has(Rule::ThreadOp)),
        };
        let mut add = |rule: Rule, source: Option<Node>| {
            others.extend(source.filter(|&source| rules.has(rule) && source < node))
        };
        add(Rule::ThreadInit, thread.init.filter(|_| previous.is_none() && what != OperationKind::Nothing));
        match what {
            OperationKind::Init { fork } => {
                thread.init = Some(node);
                add(Rule::ThreadFork, fork);
            }
            OperationKind::Exit => {
                thread.before_exit.drain(..).for_each(|before_exit| add(Rule::ThreadExit, Some(before_exit)))
            }
            OperationKind::Join { exit } => add(Rule::ThreadJoin, Some(exit)),
            OperationKind::Wait { notify } => add(Rule::NotifyWait, Some(notify)),
            OperationKind::EnqueueEnd(message) => add(Rule::MsgBlocking, log.messages[message as usize].end),
            OperationKind::Begin(message) | OperationKind::End(message) => {
                let message = &log.messages[message as usize];
                let queue = (message.timing.dispatcher, message.timing.kind);
                if message.begin == Some(node) {
                    add(Rule::MsgEnqueue, Some(message.enqueue));
                    add(Rule::Native, last_native.get(&queue).copied());
                } else if matches!(message.timing.kind, MessageKind::Input | MessageKind::Display) {
                    last_native.insert(queue, node);
                }
            }
            OperationKind::Register(callback) => callbacks.entry(callback).or_default().register = Some(node),
            OperationKind::Invoke { callback, is_synchronous } => {
                let callback = callbacks.entry(callback).or_default();
                add(Rule::CallbackReg1, callback.register);
                add(
                    Rule::CallbackInv,
                    is_synchronous.then(|| callback.last_synchronous.replace(node)).flatten(),
                );
                callback.invocations.push(node);
            }
            OperationKind::Unregister(callback) => {
                let callback = callbacks.entry(callback).or_default();
                add(Rule::CallbackReg2, callback.register);
                callback
                    .invocations
                    .iter()
                    .for_each(|&invocation| add(Rule::CallbackUnreg, Some(invocation)));
            }
            OperationKind::Fork
            | OperationKind::Notify
            | OperationKind::Enqueue(_)
            | OperationKind::Remove(_)
            | OperationKind::Nothing => {}
        }
        if matches!(what, OperationKind::End(_))
            || event.is_none() && !rules.has(Rule::ThreadOp) && what != OperationKind::Nothing
        {
            thread.before_exit.push(node);
        }
        edges.previous.push(previous);
        edges.others.push(others);
    }
    edges
}
