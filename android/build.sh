#!/usr/bin/env bash
# usage: build.sh [ABI...]. Leaves android/out/ABI/libdimmunix.so and wrap.sh, by default for all three ABIs.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")"
(($#)) || set -- arm64-v8a x86_64 armeabi-v7a

for abi in "$@"; do
    case $abi in
    arm64-v8a) target=aarch64-linux-android ;;
    x86_64) target=x86_64-linux-android ;;
    armeabi-v7a) target=armv7-linux-androideabi ;;
    *) echo "android: the ABIs are arm64-v8a, x86_64 and armeabi-v7a, and not $abi" >&2 && exit 2 ;;
    esac
    command -v cargo >/dev/null || { echo "android: Rust's cargo is missing" >&2 && exit 1; }
    library=$(../scripts/cross/build.sh "$target")
    install -D -m 755 "$library" "out/$abi/libdimmunix.so"
    install -m 755 wrap.sh "out/$abi/wrap.sh"
    echo "android/out/$abi/libdimmunix.so"
done
