#!/usr/bin/env bash
# usage: test.sh TARGET [FILTER...]. Runs the C tests for aarch64 glibc under qemu-user, or for x86-64 musl.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/../.."
target=${1:?name aarch64-unknown-linux-gnu or x86_64-unknown-linux-musl}
DIMMUNIX_TEST_LIBRARY=$(scripts/cross/build.sh "$target")
tools=$(mktemp -d)
trap 'rm -r "$tools"' EXIT

# shellcheck disable=SC2016  # The runner expands these.
if [[ $target == aarch64* ]]; then
    ln -s "$(command -v aarch64-linux-gnu-gcc)" "$tools/cc"
    ln -s "$(command -v aarch64-linux-gnu-g++)" "$tools/c++"
    run='exec qemu-aarch64 -cpu cortex-a76 -L /usr/aarch64-linux-gnu -E "LD_PRELOAD=$TEST_PRELOAD" "$@"'
else
    ln -s "$(command -v musl-gcc)" "$tools/cc"
    run='LD_PRELOAD=$TEST_PRELOAD exec "$@"'
fi
printf '#!/bin/sh\n%s\n' "$run" >"$tools/run"
chmod +x "$tools/run"
export DIMMUNIX_TEST_TARGET=$target DIMMUNIX_TEST_TOOLS=$tools DIMMUNIX_TEST_LIBRARY
scripts/cross/suite.sh "${@:2}"
