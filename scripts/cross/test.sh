#!/usr/bin/env bash
# usage: test.sh TARGET [FILTER...]. Runs the C tests for a target of build.sh: AArch64 glibc under qemu-user,
# x86-64 musl, or the portable library. That runs on glibc 2.28, or on the 2.34, 2.39 or `host` that
# DIMMUNIX_TEST_GLIBC names.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/../.."
target=${1:?name portable, portable-aarch64, aarch64-unknown-linux-gnu or x86_64-unknown-linux-musl}
[[ $(uname -m) == x86_64 ]] || { echo "test: the tests of other platforms need an x86-64 host" >&2 && exit 2; }
DIMMUNIX_TEST_LIBRARY=${DIMMUNIX_TEST_LIBRARY:-$(scripts/cross/build.sh "$target")}
tools=$(mktemp -d)
trap 'rm -r "$tools"' EXIT

# usage: tool NAME COMMAND [FLAG...]. Makes a tool that runs the command with the flags and its own arguments.
tool() {
    printf '#!/usr/bin/env bash\nexec %s"$@"\n' "$(printf '%q ' "${@:2}")" >"$tools/$1"
    chmod +x "$tools/$1"
}

# Makes compilers whose programs are built against a glibc from conda-forge, and run on it. The host's C++
# library and libgcc_s need the host's glibc, so those are replaced too.
compilers_for_glibc() {
    local glibc kernel libgcc libstdcxx headers flags
    glibc=$(scripts/cross/download.sh "glibc-$1-x86_64")/x86_64-conda-linux-gnu/sysroot
    kernel=$(scripts/cross/download.sh kernel-headers)/x86_64-conda-linux-gnu/sysroot/usr/include
    libgcc=$(scripts/cross/download.sh libgcc)/lib
    libstdcxx=$(scripts/cross/download.sh libstdc++)
    headers=$(echo "$libstdcxx"/lib/gcc/*/*/include/c++)
    libstdcxx+=/x86_64-conda-linux-gnu/lib
    # Unlike DT_RUNPATH, the older DT_RPATH also applies to what the preloaded library needs.
    flags=("--sysroot=$glibc" "-B$glibc/usr/lib64" -idirafter "$kernel" "-L$libstdcxx" "-L$libgcc"
        "-Wl,--dynamic-linker=$glibc/lib64/ld-linux-x86-64.so.2"
        "-Wl,--disable-new-dtags,-rpath,$glibc/lib64:$libstdcxx:$libgcc"
        "-Wl,--push-state,--no-as-needed,-ldl,--pop-state")
    tool cc cc "${flags[@]}"
    tool c++ c++ -nostdinc++ -isystem "$headers" -isystem "$headers/x86_64-conda-linux-gnu" "${flags[@]}"
}

# `foreign-cc` compiles for the libc that the library is not built for.
# shellcheck disable=SC2016  # The runner expands these.
case $target in
aarch64-unknown-linux-gnu | portable-aarch64)
    target=aarch64-unknown-linux-gnu
    tool cc aarch64-linux-gnu-gcc
    tool c++ aarch64-linux-gnu-g++
    # This processor enforces BTI. The options leave out what is slow to emulate.
    run='exec qemu-aarch64 -cpu max,pauth-impdef=on,sve=off,sme=off -L /usr/aarch64-linux-gnu'
    run+=' -E "LD_PRELOAD=$TEST_PRELOAD" "$@"'
    ;;
x86_64-unknown-linux-musl)
    compilers_for_glibc 2.28
    mv "$tools/cc" "$tools/foreign-cc"
    rm "$tools/c++"
    tool cc musl-gcc
    run='LD_PRELOAD=$TEST_PRELOAD exec "$@"'
    ;;
portable)
    glibc=${DIMMUNIX_TEST_GLIBC:-2.28}
    target=x86_64-unknown-linux-gnu
    if [[ $glibc == host ]]; then
        glibc=$(getconf GNU_LIBC_VERSION | cut -d ' ' -f 2)
        tool cc cc
        tool c++ c++
    else
        compilers_for_glibc "$glibc"
    fi
    export DIMMUNIX_TEST_GLIBC=$glibc
    tool foreign-cc musl-gcc
    run='LD_PRELOAD=$TEST_PRELOAD exec "$@"'
    ;;
*)
    echo "test: $target is not supported" >&2
    exit 2
    ;;
esac
printf '#!/bin/sh\n%s\n' "$run" >"$tools/run"
chmod +x "$tools/run"
export DIMMUNIX_TEST_TARGET=$target DIMMUNIX_TEST_TOOLS=$tools DIMMUNIX_TEST_LIBRARY
scripts/cross/suite.sh "${@:2}"
