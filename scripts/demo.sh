#!/usr/bin/env bash
# Builds everything, and shows a C program that deadlocks once and then survives.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
scripts/setup.sh build
cargo build --release
dimmunix=${CARGO_TARGET_DIR:-target}/release/dimmunix

work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cc -O2 -g -pthread c-tests/hangs/abba.c -o "$work/abba"
export DIMMUNIX_HISTORY=$work/history

# usage: step TITLE STATUS COMMAND...
step() {
    local status=0
    printf '\n== %s\n' "$1"
    "${@:3}" || status=$?
    if ((status != $2)); then
        echo "demo: expected status $2, but got $status" >&2
        exit 1
    fi
}

step "Without Dimmunix it hangs, until it is killed after 2 seconds" 124 timeout 2 "$work/abba" 300
step "With Dimmunix it deadlocks once" 86 timeout 60 "$dimmunix" run --on-deadlock exit -- "$work/abba" 300
step "From then on the library alone avoids that" 0 timeout 60 env LD_PRELOAD="$("$dimmunix" library)" "$work/abba" 300
step "What it has learned" 0 "$dimmunix" history list --history "$DIMMUNIX_HISTORY"
