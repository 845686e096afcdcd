//! Each rule by itself, and the graph against a naive fixpoint of all of them.

use super::graph::HappensBefore;
use super::operations::{
    Message, MessageKind, Node, Operation, OperationKind, OperationLog, Rule, Rules, Timing,
};
use proptest::prelude::*;
use std::collections::HashMap;

const KINDS: [(&str, MessageKind); 7] = {
    use MessageKind::*;
    [
        ("delayed", Delayed),
        ("at", AtTime),
        ("front", Front),
        ("idle", Idle),
        ("input", Input),
        ("display", Display),
        ("ipc", Ipc),
    ]
};

#[derive(Default)]
struct Builder {
    log: OperationLog,
    events: HashMap<u32, u32>,
    batches: HashMap<u32, u32>,
}

impl Builder {
    fn push(&mut self, thread: u32, what: OperationKind) -> Node {
        let node = self.log.operations.len() as Node;
        if let OperationKind::Begin(event) = what {
            self.events.insert(thread, event);
            (self.log.messages[event as usize].begin, self.log.messages[event as usize].thread) =
                (Some(node), thread);
        }
        self.log.operations.push(Operation { thread, event: self.events.get(&thread).copied(), what });
        if let OperationKind::End(event) = what {
            self.events.remove(&thread);
            self.log.messages[event as usize].end = Some(node);
        }
        *self.batches.entry(thread).or_default() +=
            u32::from(matches!(what, OperationKind::Begin(_) | OperationKind::End(_)));
        node
    }

    fn enqueue(&mut self, thread: u32, timing: Timing) {
        let enqueue = self.push(thread, OperationKind::Enqueue(self.log.messages.len() as u32));
        let (poster, batch) = ((thread, self.events.get(&thread).copied()), self.batches[&thread]);
        self.log.messages.push(Message {
            timing,
            is_from_glib: true,
            enqueue,
            poster,
            batch,
            ..Message::default()
        });
    }
}

/// Steps are `THREAD:OPERATION:NUMBER`, and messages are numbered from 0. `<` and `>` mark two of the steps.
fn is_ordered(script: &str, rules: Rules) -> bool {
    let (mut builder, mut marked) = (Builder::default(), Vec::new());
    for step in script.split_whitespace() {
        marked.extend(step.starts_with(['<', '>']).then_some(builder.log.operations.len() as Node));
        let words: Vec<_> = step.trim_start_matches(['<', '>']).split(':').collect();
        let (thread, number) =
            (words[0].parse().unwrap(), words.get(2).and_then(|word| word.parse().ok()).unwrap_or(0));
        if let Some(&(_, kind)) = KINDS.iter().find(|(name, _)| *name == words[1]) {
            let (is_barrier, is_synchronous, priority) =
                (words.contains(&"barrier"), words.contains(&"sync"), -i32::from(words.contains(&"high")));
            builder.enqueue(
                thread,
                Timing { dispatcher: 0, kind, value: number.into(), priority, is_barrier, is_synchronous },
            );
            continue;
        }
        let what = match words[1] {
            "init" => OperationKind::Init { fork: words.get(2).map(|_| number) },
            "exit" => OperationKind::Exit,
            "fork" => OperationKind::Fork,
            "join" => OperationKind::Join { exit: number },
            "notify" => OperationKind::Notify,
            "wait" => OperationKind::Wait { notify: number },
            "begin" => OperationKind::Begin(number),
            "end" => OperationKind::End(number),
            "waited" => OperationKind::EnqueueEnd(number),
            "remove" => OperationKind::Remove(number),
            "register" => OperationKind::Register(0),
            "unregister" => OperationKind::Unregister(0),
            word => OperationKind::Invoke { callback: 0, is_synchronous: word == "call" },
        };
        builder.push(thread, what);
    }
    HappensBefore::build(&builder.log, rules, &|_, _, _| {}).reaches(marked[0], marked[1])
}

const BOTH: &str = "9:begin:0 <9:end:0 >9:begin:1 9:end:1";

macro_rules! rules {
    ($($name:ident $rule:ident $script:expr;)*) => {$(
        #[test]
        fn $name() {
            assert!(is_ordered(&$script, Rules::ALL));
            assert!(!is_ordered(&$script, Rules::ALL.without(Rule::$rule)));
        }
    )*};
}

rules! {
    event_op EventOp "1:at 9:begin:0 <9:notify >9:end:0";
    looper_atomic LooperAtomic "1:at 2:at 9:begin:0 9:notify <9:end:0 3:wait:3 3:notify >9:begin:1 9:wait:6 9:end:1";
    callback_registered_before_invoked CallbackReg1 "<1:register >2:invoke";
    callback_registered_before_unregistered CallbackReg2 "<1:register >2:unregister";
    callback_invoked_before_unregistered CallbackUnreg "<1:invoke 3:invoke >2:unregister";
    callback_invoked_synchronously CallbackInv "<1:call >2:call";
    message_enqueue MsgEnqueue "<1:at >9:begin:0 9:end:0";
    message_begin_1 MsgBegin1 format!("1:delayed 1:delayed {BOTH}");
    message_begin_2 MsgBegin2 "1:at 9:begin:0 9:delayed 9:front 9:end:0 9:begin:2 <9:end:2 >9:begin:1 9:end:1";
    message_remove MsgRemove "1:at <9:begin:0 9:end:0 >1:remove:0";
    message_blocking MsgBlocking "1:ipc:0:sync 9:begin:0 <9:end:0 >1:waited:0";
    thread_fork ThreadFork "<1:fork >2:init:0";
    thread_join ThreadJoin "<1:exit >2:join:0";
    thread_init ThreadInit "<9:init 1:at >9:begin:0 9:end:0";
    thread_exit ThreadExit "1:at 9:begin:0 <9:end:0 >9:exit";
    notify_wait NotifyWait "<1:notify >2:wait:0";
    priority Priority "9:delayed 9:delayed:0:high 9:begin:1 <9:end:1 >9:begin:0 9:end:0";
    native Native format!("1:input 2:input {BOTH}");
    ipc_handle IpcHandle format!("1:ipc:7:sync 2:ipc:7 {BOTH}");
    thread_op ThreadOp "<1:notify >1:notify";
    ipc_async IpcAsync "1:ipc:7 1:ipc:8 8:begin:0 <8:end:0 >9:begin:1 9:end:1";
}

#[test]
fn table_2_and_its_side_conditions() {
    let columns = ["delayed:0", "delayed:5", "at", "idle"];
    for (first, expected) in
        [("delayed:0", "yyny"), ("delayed:5", "nynn"), ("at", "nnnn"), ("front", "yyyy"), ("idle", "nnny")]
    {
        let row = columns.map(|second| {
            if is_ordered(&format!("1:{first} 1:{second} {BOTH}"), Rules::ALL) { 'y' } else { 'n' }
        });
        assert_eq!(String::from_iter(row), expected, "{first}");
    }
    for posts in [
        "1:delayed 2:delayed",
        "1:delayed 1:delayed:0:barrier",
        "1:delayed 1:delayed:0:high",
        "1:delayed 1:front",
        "1:input 1:display",
        "1:ipc 1:ipc:0:sync",
    ] {
        assert!(!is_ordered(&format!("{posts} {BOTH}"), Rules::ALL), "{posts}");
    }
    assert!(is_ordered(&format!("1:delayed:0:barrier 1:delayed {BOTH}"), Rules::ALL));
    assert!(!is_ordered("1:at <9:begin:0 9:end:0 >2:remove:0", Rules::ALL));
    assert!(!is_ordered(&format!("1:input 2:input {BOTH}"), Rules::ALL.without_speculation()));
}

/// Threads 0 and 1 run a looper each, 2 and 3 take IPC, and all post. Queues keep their promises.
fn simulate(steps: &[(u32, u8, usize, u8)]) -> OperationLog {
    let (mut builder, mut waiting) = (Builder::default(), Vec::<u32>::new());
    let first = builder.push(0, OperationKind::Init { fork: None });
    for thread in 1..6 {
        let fork = builder.push(0, OperationKind::Fork);
        builder.push(thread, OperationKind::Init { fork: Some(fork.max(first)) });
    }
    builder.push(5, OperationKind::Register(0));
    for &(thread, action, pick, bits) in steps {
        let (messages, event) = (builder.log.messages.clone(), builder.events.get(&thread).copied());
        let can_begin = |&number: &u32| {
            let (own, timing) = (&messages[number as usize], messages[number as usize].timing);
            let is_async =
                |message: &Message| message.timing.kind == MessageKind::Ipc && !message.timing.is_synchronous;
            let is_ahead = |other: &Message| {
                other.end.is_none()
                    && (other.timing.stays_ahead_of(&timing) || is_async(own) && is_async(other))
            };
            timing.dispatcher == u64::from(thread.min(2))
                && thread < 4
                && !messages[..number as usize].iter().any(is_ahead)
        };
        let ready: Vec<_> = waiting.iter().copied().filter(can_begin).collect();
        let (any_message, notifies) = (
            (pick % messages.len().max(1)) as u32,
            (0..)
                .zip(&builder.log.operations)
                .filter(|(_, operation)| operation.what == OperationKind::Notify),
        );
        let what = match (action, event) {
            (0..=6, Some(event)) => Some(OperationKind::End(event)),
            (0..=11, None) if !ready.is_empty() => Some(OperationKind::Begin(ready[pick % ready.len()]))
                .inspect(|&what| waiting.retain(|&other| OperationKind::Begin(other) != what)),
            (12, _) => Some(OperationKind::Notify),
            (13, _) => notifies.last().map(|(notify, _)| OperationKind::Wait { notify }),
            (14, _) => Some(OperationKind::Remove(any_message)).filter(|_| !messages.is_empty()),
            (15, _) => {
                Some(OperationKind::EnqueueEnd(any_message)).filter(|_| !messages.is_empty() && bits % 2 == 0)
            }
            (16, _) => Some(if bits % 8 == 0 {
                OperationKind::Unregister(0)
            } else {
                OperationKind::Invoke { callback: 0, is_synchronous: bits % 4 == 1 }
            }),
            _ => {
                let kind = KINDS[[0, 0, 0, 0, 1, 2, 2, 3, 4, 5, 6, 6][pick % 12]].1;
                let is_ipc = kind == MessageKind::Ipc;
                let (dispatcher, value) = (
                    if is_ipc { 2 } else { u64::from(bits % 4 == 0) },
                    u64::from((is_ipc || kind == MessageKind::Delayed) && bits & 4 != 0),
                );
                let priority = i32::from(kind == MessageKind::Delayed && bits & 24 == 24);
                waiting.push(messages.len() as u32);
                builder.enqueue(
                    thread,
                    Timing {
                        dispatcher,
                        kind,
                        value,
                        priority,
                        is_barrier: bits & 96 == 96,
                        is_synchronous: is_ipc && bits & 128 != 0,
                    },
                );
                None
            }
        };
        what.map(|what| builder.push(thread, what));
    }
    for thread in (0..6).rev() {
        builder.events.get(&thread).copied().map(|event| builder.push(thread, OperationKind::End(event)));
        let exit = builder.push(thread, OperationKind::Exit);
        (thread > 3).then(|| builder.push(0, OperationKind::Join { exit }));
    }
    builder.log
}

/// Figures 4 and 5, word for word, until nothing changes.
fn naive(log: &OperationLog, is_speculative: bool) -> Vec<Vec<bool>> {
    use OperationKind::*;
    let (operations, count) = (&log.operations, log.operations.len());
    let mut before = vec![vec![false; count]; count];
    loop {
        let old = before.clone();
        let holds = |a: Node, b: Node| old[b as usize][a as usize];
        for (b, beta) in operations.iter().enumerate() {
            for (a, alpha) in operations[..b].iter().enumerate() {
                let by_kinds = match (alpha.what, beta.what) {
                    (_, Init { fork: Some(source) } | Join { exit: source } | Wait { notify: source }) => {
                        source as usize == a
                    }
                    (Register(_), Invoke { .. } | Unregister(_)) | (Invoke { .. }, Unregister(_)) => true,
                    (Invoke { is_synchronous: true, .. }, Invoke { is_synchronous: true, .. }) => true,
                    (Enqueue(one), Begin(other)) | (End(one), EnqueueEnd(other)) => one == other,
                    (Begin(one), Remove(other)) => {
                        one == other && holds(log.messages[one as usize].enqueue, b as Node)
                    }
                    (End(one), Begin(other)) => {
                        let [one, other] = [one, other].map(|message| &log.messages[message as usize]);
                        let (x, y, in_order) = (one.timing, other.timing, holds(one.enqueue, other.enqueue));
                        let (is_same_queue, is_ipc) = (
                            is_speculative && (x.dispatcher, x.kind) == (y.dispatcher, y.kind),
                            x.kind == MessageKind::Ipc,
                        );
                        x.looper().is_some()
                            && x.looper() == y.looper()
                            && holds(one.begin.unwrap(), other.end.unwrap())
                            || in_order && x.stays_ahead_of(&y)
                            || holds(other.enqueue, one.enqueue)
                                && holds(one.enqueue, b as Node)
                                && x.overtakes(&y)
                            || (one.poster.0, one.batch, other.thread)
                                == (other.poster.0, other.batch, other.poster.0)
                                && other.enqueue < one.enqueue
                                && x.outranks(&y)
                            || is_same_queue && matches!(x.kind, MessageKind::Input | MessageKind::Display)
                            || is_same_queue
                                && is_ipc
                                && one.enqueue < other.enqueue
                                && x.value == y.value
                                && (x.is_synchronous || !y.is_synchronous)
                            || is_same_queue
                                && is_ipc
                                && in_order
                                && one.poster.0 == other.poster.0
                                && !x.is_synchronous
                                && !y.is_synchronous
                    }
                    _ => false,
                };
                let by_thread = alpha.thread == beta.thread
                    && (matches!(alpha.what, Init { .. })
                        || beta.what == Exit
                        || alpha.event == beta.event && (is_speculative || alpha.event.is_some()));
                if by_kinds || by_thread || old[b][a] {
                    let earlier = before[a].clone();
                    before[b].iter_mut().zip(earlier).for_each(|(own, theirs)| *own |= theirs);
                    before[b][a] = true;
                }
            }
        }
        if before == old {
            return before;
        }
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(200))]

    #[test]
    fn the_graph_equals_a_naive_fixpoint(
        steps in prop::collection::vec((prop_oneof![Just(0), 0..6u32], 0..20u8, 0..1000usize, any::<u8>()), 30..130),
        is_speculative in prop::bool::weighted(0.8),
    ) {
        let log = simulate(&steps);
        let graph = HappensBefore::build(&log, if is_speculative { Rules::ALL } else { Rules::ALL.without_speculation() }, &|_, _, _| {});
        for (b, row) in (0..).zip(naive(&log, is_speculative)) {
            for a in 0..b {
                prop_assert_eq!(graph.reaches(a, b), row[a as usize], "{:?} and {:?}", log.operations[a as usize], log.operations[b as usize]);
            }
        }
    }
}
