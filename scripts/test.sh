#!/usr/bin/env bash
# Installs what is missing, and runs every lint and test on every platform.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
trap 'jobs -p | xargs -r kill 2>/dev/null || true' EXIT

stage() { echo "test: $1, after $SECONDS s" >&2; }

scripts/setup.sh build
{ scripts/setup.sh all && scripts/cross/toolchain.sh >/dev/null; } &
setup=$!
cargo test --quiet --locked --no-run
wait $setup

# These builds use what the tests leave of the machine, since most of those sleep. Android is needed last.
export LINT=1
targets=(portable x86_64-unknown-linux-musl aarch64-unknown-linux-gnu)
nice -n 10 xargs -n 1 -P 2 scripts/cross/build.sh >/dev/null <<<"${targets[*]} portable-aarch64" &
linux=$!
nice -n 19 xargs -n 1 -P 3 android/build.sh >/dev/null <<<"arm64-v8a x86_64 armeabi-v7a" &
android=$!
nice -n 19 scripts/setup.sh package &
packager=$!

stage lints
scripts/lint.sh
stage tests
# Most of these threads only queue: tests/suite/machine.rs says how many tests run at once.
RUST_TEST_THREADS=${RUST_TEST_THREADS:-64} cargo test --locked
stage installation
CARGO_PROFILE_PRELOAD_OPT_LEVEL=0 CARGO_PROFILE_PRELOAD_LTO=off scripts/test-install.sh crate

stage "the builds for other Linux platforms"
wait $linux
stage "the fast path's instructions"
host_library=$("${CARGO_TARGET_DIR:-target}/debug/dimmunix" library)
aarch64_library=$(scripts/cross/build.sh aarch64-unknown-linux-gnu)
scripts/fast-path.py "$host_library" "$aarch64_library"
stage "the .deb"
wait $packager
scripts/test-package.sh
for target in "${targets[@]}"; do
    stage "$target"
    scripts/cross/test.sh "$target"
done
# This build has the same code as the other one for AArch64, and is only linked differently.
stage portable-aarch64
scripts/cross/test.sh portable-aarch64 platforms:: other_libcs::
stage "the builds for Android"
wait $android
android/check.sh
stage "done"
