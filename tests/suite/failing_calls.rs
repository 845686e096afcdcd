//! A try or a timed call fails where a blocking call would yield, and the deadlock stays avoided.

use crate::harness::*;
use std::process::Command;

const CALLS: [(&str, &str); 2] = [("try", "first: busy"), ("timed", "first: timed out")];

#[track_caller]
fn fails_and_stays_safe(protected: impl Fn() -> Command, call: &str, failure: &str, modes: &[&str]) {
    for mode in modes {
        protected()
            .args([call, mode])
            .env("DIMMUNIX_MAX_YIELD_MS", NO_YIELD_LIMIT)
            .run()
            .survived()
            .says(&[failure]);
    }
}

#[test]
fn with_a_signature() {
    let dir = TestDir::new();
    let program = dir.build("hangs/failing_calls.c");
    for (call, failure) in CALLS {
        dir.native(&program).args([call, "needed"]).run().survived().says(&["first: taken"]);
        dir.learn(&program, &[call, "hang"]);
        fails_and_stays_safe(|| dir.protected(&program), call, failure, &["hang", "fallback", "apart"]);
        let mut repeated = dir.protected(&program);
        repeated.args([call, "needed"]).env("DIMMUNIX_MAX_YIELD_MS", "300");
        repeated.run().exits(0).says(&["done", failure, "this stall is remembered"]);
        dir.forget();
    }
}

#[test]
fn with_effects() {
    let dir = TestDir::new();
    let program = dir.build("hangs/failing_calls.c");
    dir.hangs_natively(&program, &["try", "hang"]);
    dir.infer(&program, "hangs/failing_calls.c", &[]);
    for (call, failure) in CALLS {
        fails_and_stays_safe(|| dir.with_effects(&program), call, failure, &["hang", "fallback"]);
        dir.with_effects(&program)
            .args([call, "apart"])
            .env("DIMMUNIX_MAX_YIELD_MS", NO_YIELD_LIMIT)
            .run()
            .survived();
        let mut repeated = dir.with_effects(&program);
        repeated.args([call, "needed"]).env("DIMMUNIX_MAX_YIELD_MS", "300").run().exits(0).says(&["done"]);
    }
}
