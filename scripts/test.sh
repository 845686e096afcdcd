#!/usr/bin/env bash
# usage: test.sh [MINUTES]. Installs what is missing, and runs every lint and test.
# Each other platform needs its own build of Rust's standard library. With MINUTES, those that a slow machine
# has not got to by then are named and left out.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
deadline=$((${1:-1440} * 60))
trap 'jobs -p | xargs -r kill 2>/dev/null || true' EXIT

left() { echo $((deadline > SECONDS ? deadline - SECONDS : 1)); }
stage() { echo "test: $1, after $SECONDS s" >&2; }

# usage: in_time NAME COMMAND...
in_time() {
    local status=0
    stage "$1"
    "${@:2}" || status=$?
    ((status != 124)) || echo "test: NOT RUN for lack of time: $1" >&2
    ((status == 0 || status == 124)) || exit $status
    return $status
}

scripts/setup.sh build
{ scripts/setup.sh all && scripts/cross/toolchain.sh >/dev/null; } &
setup=$!
cargo test --quiet --locked --no-run
wait $setup

# These use what the tests leave of the machine, since most of those sleep. Android is needed last.
export LINT=1
targets=(x86_64-unknown-linux-musl aarch64-unknown-linux-gnu)
timeout "$(left)" nice -n 10 xargs -n 1 -P 2 scripts/cross/build.sh >/dev/null <<<"${targets[*]}" &
linux=$!
timeout "$(left)" nice -n 19 xargs -n 1 -P 3 android/build.sh >/dev/null <<<"arm64-v8a x86_64 armeabi-v7a" &
android=$!

stage lints
scripts/lint.sh
stage tests
# Most of these threads only queue: tests/suite/machine.rs says how many tests run at once.
RUST_TEST_THREADS=${RUST_TEST_THREADS:-64} cargo test --locked
stage installation
CARGO_PROFILE_PRELOAD_OPT_LEVEL=0 CARGO_PROFILE_PRELOAD_LTO=off scripts/test-install.sh crate

if in_time "the builds for musl and AArch64" wait $linux; then
    for target in "${targets[@]}"; do
        in_time "$target" timeout "$(left)" scripts/cross/test.sh "$target" || true
    done
fi
if in_time "the builds for Android" wait $android; then android/check.sh; fi
stage "done"
