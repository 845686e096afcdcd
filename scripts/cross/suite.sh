#!/usr/bin/env bash
# usage: suite.sh [FILTER...]. Runs the part of the suite that applies to DIMMUNIX_TEST_TARGET.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/../.."
target=$DIMMUNIX_TEST_TARGET

# These need the host's own packages, or the host's own library.
skipped=(other_allocators _sanitizer a_later_interposer a_million other_libcs::commands other_locks::host_ rebuilds::command_)
# Only x86-64 glibc has two generations of condition variables.
[[ $target == x86_64*-gnu ]] || skipped+=(condition_versions)
# There is a compiler for a second libc only on x86-64, and Android has no second libc.
[[ $target == x86_64* ]] || skipped+=(other_libcs::programs)
[[ $target != *-android* ]] || skipped+=(other_libcs)
# Only glibc has a C++ library here, or runs cleanup handlers by unwinding.
[[ $target == *-gnu ]] || skipped+=(cxx shared_mutexes unwinding_handlers glibcs_loader)
# musl has no read-write lock that prefers writers.
[[ $target != *-musl ]] || skipped+=(writers_first patient_writer behind_a_writer)
# Bionic has no cancellation, robust mutexes or C11 threads before API 30. The others test glibc's details.
[[ $target != *-android* ]] || skipped+=(cancellation robust c11 priority return_values daemon own_malloc single_threaded
    outside_main real_time seccomp)
# Bionic can hang by itself when a signal handler contends for a mutex, on the lock of its own tracing.
[[ $target != *-android* ]] || skipped+=(transparency::signal_handlers)
# Without binfmt_misc an emulated program cannot start another.
[[ $target == x86_64* ]] || skipped+=(transparency::forks)
# qemu refuses seccomp filters, and is too slow for real time.
[[ $target == x86_64* ]] || skipped+=(seccomp real_time)
# qemu has a thread of its own in the process, so these hangs are only ever suspected there.
[[ $target == x86_64* ]] || skipped+=(a_relock an_owner_that meets_cancellation semaphores_that_are_used)
# /proc shows qemu's own system calls and registers, and those are how a wait for the loader is found.
[[ $target == x86_64* ]] || skipped+=(glibcs_loader)
# qemu has no robust futexes, and takes minutes for the largest programs.
[[ $target == x86_64* ]] || skipped+=(transparency::robust five_hundred many_held many_threads)

if ((!$#)); then
    set -- detection:: immunity:: transparency:: hang_kinds:: other_locks:: rebuilds:: relations:: starvation:: failing_calls:: platforms:: other_libcs::
fi
RUST_TEST_THREADS=${RUST_TEST_THREADS:-64} cargo test --locked --test suite -- "$@" "${skipped[@]/#/--skip=}"
