#!/usr/bin/env bash
# usage: compiler.sh RUST_TARGET. Prints the path of a clang that links for API 27: the NDK's, or else
# Debian's with stub libraries that are made from libc-symbols.txt.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
triple=${1/armv7/armv7a}27

for ndk in "${ANDROID_NDK_HOME:-}" "${ANDROID_NDK_ROOT:-}" $(printf '%s\n' "${ANDROID_HOME:-}"/ndk/* | sort -Vr); do
    for compiler in "$ndk"/toolchains/llvm/prebuilt/*/bin/"$triple"-clang; do
        [[ ! -x $compiler ]] || { echo "$compiler" && exit; }
    done
done

{ command -v clang && command -v ld.lld; } >/dev/null || scripts/setup.sh cross >&2 || true
for tool in clang ld.lld; do
    if ! command -v $tool >/dev/null; then
        echo "android: found no NDK (set ANDROID_NDK_HOME) and no $tool (Debian: clang and lld)" >&2
        exit 1
    fi
done

stubs=$(realpath -m "${CARGO_TARGET_DIR:-target}/cross/stubs/$1")
mkdir -p "$stubs"
clang=(clang "--target=$triple" -nostdlib -fuse-ld=lld -Wno-unused-command-line-argument)
for library in libc libdl; do
    awk -v wanted="[$library]" '/^\[/ { on = $1 == wanted; next } on && !/^#/ {
        for (i = 1; i <= NF; i++) print ($i == "environ" ? "void *" $i ";" : "void " $i "(void) {}") }' android/libc-symbols.txt |
        "${clang[@]}" -shared -fPIC -w -fno-builtin -fno-unwind-tables -Wl,-soname,$library.so -x c - -o "$stubs/$library.so"
done
for library in m log; do printf '!<arch>\n' >"$stubs/lib$library.a"; done
"${clang[@]}" -O2 -fPIC -c scripts/cross/no_unwinder.c -o "$stubs/no_unwinder.o"
ar rcS "$stubs/libunwind.a" "$stubs/no_unwinder.o"

printf '#!/usr/bin/env bash\nexec %s "$@"\n' "$(printf '%q ' "${clang[@]}" "-L$stubs")" >"$stubs/clang"
chmod +x "$stubs/clang"
echo "$stubs/clang"
