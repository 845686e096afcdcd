#!/usr/bin/env bash
# usage: test.sh SYSTEM ABI [FILTER...]. Runs the C tests on the Bionic of an Android /system tree, natively
# or under qemu-user. Protected runs go through wrap.sh, under that tree's own shell.
set -euo pipefail
if (($# < 2)); then
    echo "usage: android/test.sh SYSTEM_DIRECTORY ABI [FILTER...]" >&2
    exit 2
fi
system=$(realpath "$1") abi=$2
cd "$(dirname "$(readlink -f "$0")")/.."
case $abi in
arm64-v8a) triple=aarch64-linux-android processor=aarch64 bits=64 ;;
x86_64) triple=x86_64-linux-android processor=x86_64 bits=64 ;;
*) triple=armv7a-linux-androideabi processor=arm bits= ;;
esac
shell=$system/bin/mksh
[[ -e $shell ]] || shell=$system/bin/sh
for file in "$system/bin/linker$bits" "$system/lib$bits/libc.so" "$shell"; do
    [[ -e $file ]] || { echo "android: $file is missing, so this is no /system for $abi" >&2 && exit 1; }
done
scripts/setup.sh all
android/build.sh "$abi"

work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
mkdir -p "$work"/{include/sys,bin}
ln -s "$system" "$work/system"
for header in alloca dirent dlfcn errno limits pthread setjmp signal spawn stdio stdlib string time unistd sys/{mman,prctl,resource,time,wait}; do
    echo "#include \"$PWD/android/tests/bionic.h\"" >"$work/include/$header.h"
done
cc -O2 -static android/tests/app_process.c -o "$work/bin/app_process"

# usage: script NAME LINE...
script() {
    printf '%s\n' '#!/bin/bash' "${@:2}" >"$work/bin/$1"
    chmod +x "$work/bin/$1"
}
quote() { printf '%q ' "$@"; }
script getprop "echo ${ANDROID_API:-28}"
compile=(clang "--target=${triple}27" -nostdlib -nostdlibinc -fuse-ld=lld -funwind-tables -isystem "$work/include"
    -Wno-unused-command-line-argument -Wno-unused-but-set-variable "-Wl,--build-id,--allow-shlib-undefined,--dynamic-linker=$system/bin/linker$bits"
    "$PWD/android/tests/start.c" "$system/lib$bits/libc.so" "$system/lib$bits/libdl.so")
[[ $processor != arm ]] || compile+=(-mthumb -mcpu=cortex-a15)
script cc "exec $(quote "${compile[@]}") \"\$@\""

case $(od -An -j18 -N1 -tu1 "$shell" | tr -d ' ') in
3) shell_emulator=qemu-i386 ;;
40) shell_emulator=qemu-arm ;;
62) shell_emulator=qemu-x86_64 ;;
*) shell_emulator=qemu-aarch64 ;;
esac
emulator=qemu-$processor
[[ $processor != "$(uname -m)" ]] || emulator=
script run "export $(quote "TEST_EMULATOR=$emulator" "TEST_LIBRARIES=$system/lib$bits") PATH=$(quote "$work/bin:$PATH")" \
    "[[ -z \${TEST_PRELOAD:-} ]] || exec $(quote "$shell_emulator" -L "$work" "$shell" "$PWD/android/out/$abi/wrap.sh" "$work/bin/app_process") \"\$@\"" \
    "exec $(quote "$work/bin/app_process") \"\$@\""

export DIMMUNIX_TEST_TARGET=$triple DIMMUNIX_TEST_TOOLS=$work/bin DIMMUNIX_TEST_LIBRARY=$PWD/android/out/$abi/libdimmunix.so
scripts/cross/suite.sh "${@:3}"
