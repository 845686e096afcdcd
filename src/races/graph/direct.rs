//! The rules whose premises do not mention happens-before. Each edge comes from one look-up.

use crate::races::operations::{MessageKind, Node, Operation, Program, Rule, Rules, What};
use rustc_hash::FxHashMap;

#[derive(Default)]
struct Thread {
    init: Option<Node>,
    last_outside: Option<Node>,
    /// The operations that nothing in the thread follows, for its exit.
    loose: Vec<Node>,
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

pub fn edges(program: &Program, rules: Rules) -> Edges {
    let (mut threads, mut callbacks) =
        (FxHashMap::<u32, Thread>::default(), FxHashMap::<u32, Callback>::default());
    let (mut last_in_event, mut last_native) = (vec![None; program.messages.len()], FxHashMap::default());
    let mut edges = Edges { previous: Vec::new(), others: Vec::new() };
    for (node, &Operation { thread, event, what }) in (0..).zip(&program.operations) {
        let (thread, mut others) = (threads.entry(thread).or_default(), Vec::new());
        let previous = match event {
            _ if what == What::Nothing => None,
            Some(event) => last_in_event[event as usize].replace(node).filter(|_| rules.has(Rule::EventOp)),
            None => thread.last_outside.replace(node).filter(|_| rules.has(Rule::ThreadOp)),
        };
        let mut add = |rule: Rule, source: Option<Node>| {
            others.extend(source.filter(|&source| rules.has(rule) && source < node))
        };
        add(Rule::ThreadInit, thread.init.filter(|_| previous.is_none() && what != What::Nothing));
        match what {
            What::Init { fork } => {
                thread.init = Some(node);
                add(Rule::ThreadFork, fork);
            }
            What::Exit => thread.loose.drain(..).for_each(|loose| add(Rule::ThreadExit, Some(loose))),
            What::Join { exit } => add(Rule::ThreadJoin, Some(exit)),
            What::Wait { notify } => add(Rule::NotifyWait, Some(notify)),
            What::EnqueueEnd(message) => add(Rule::MsgBlocking, program.messages[message as usize].end),
            What::Begin(message) | What::End(message) => {
                let message = &program.messages[message as usize];
                let queue = (message.timing.dispatcher, message.timing.kind);
                if message.begin == Some(node) {
                    add(Rule::MsgEnqueue, Some(message.enqueue));
                    add(Rule::Native, last_native.get(&queue).copied());
                } else if matches!(message.timing.kind, MessageKind::Input | MessageKind::Display) {
                    last_native.insert(queue, node);
                }
            }
            What::Register(callback) => callbacks.entry(callback).or_default().register = Some(node),
            What::Invoke { callback, is_synchronous } => {
                let callback = callbacks.entry(callback).or_default();
                add(Rule::CallbackReg1, callback.register);
                add(
                    Rule::CallbackInv,
                    is_synchronous.then(|| callback.last_synchronous.replace(node)).flatten(),
                );
                callback.invocations.push(node);
            }
            What::Unregister(callback) => {
                let callback = callbacks.entry(callback).or_default();
                add(Rule::CallbackReg2, callback.register);
                callback
                    .invocations
                    .iter()
                    .for_each(|&invocation| add(Rule::CallbackUnreg, Some(invocation)));
            }
            What::Fork | What::Notify | What::Enqueue(_) | What::Remove(_) | What::Nothing => {}
        }
        if matches!(what, What::End(_))
            || event.is_none() && !rules.has(Rule::ThreadOp) && what != What::Nothing
        {
            thread.loose.push(node);
        }
        edges.previous.push(previous);
        edges.others.push(others);
    }
    edges
}
