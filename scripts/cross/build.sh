#!/usr/bin/env bash
# usage: build.sh TARGET [RUSTC_FLAG...]. Builds libdimmunix.so for a Rust target, and prints its path.
# The target `portable` is the host's processor with glibc 2.28 or later, and `portable-aarch64` is the same for
# AArch64. With LINT=1, Debian's clippy checks the code on the way, unless it is the host's.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/../.."
name=${1:?name a target, such as portable or aarch64-unknown-linux-gnu}
oldest_glibc=2.28
case $name in
portable) target=$(uname -m)-unknown-linux-gnu LINT='' ;;
portable-aarch64) target=aarch64-unknown-linux-gnu ;;
*) target=$name ;;
esac
work=$(realpath -m "${CARGO_TARGET_DIR:-target}/cross")
stubs=$work/stubs/$name
mkdir -p "$stubs"
cargo_flags=() flags=(-Csymbol-mangling-version=v0) panic=abort

need() {
    command -v "$1" >/dev/null || scripts/setup.sh cross >&2 || true
    command -v "$1" >/dev/null || { echo "build: $target needs $1 (Debian: $2)" >&2 && exit 1; }
}

has_target() { [[ -z ${LINT:-} && -d $(rustc --print sysroot)/lib/rustlib/$target ]]; }
if ! has_target; then
    rust=$(scripts/cross/toolchain.sh)
    export RUSTC=$rust/usr/bin/rustc RUSTC_BOOTSTRAP=1
    LD_LIBRARY_PATH=$(echo "$rust"/usr/lib/*-linux-gnu)${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
    export LD_LIBRARY_PATH
    [[ -z ${LINT:-} ]] || export RUSTC_WORKSPACE_WRAPPER=$rust/usr/bin/clippy-driver CLIPPY_ARGS=-Dwarnings
    # With a root of its own, the agent's build would take the standard library's files for others, and build it again.
    cargo_flags=("-Zbuild-std=std,panic_abort,panic_unwind" -Zbuild-std-features= "-Zroot-dir=$PWD")
fi

# usage: link_glibc_name NAME. Makes the musl build depend on a library of glibc's.
#
# musl's loader takes each of glibc's names to mean musl itself. glibc's loader would find no library for musl's
# own name, libc.so, and so would refuse to start a glibc child that inherits LD_PRELOAD.
link_glibc_name() {
    "$linker" -shared -nostdlib "-Wl,-soname,$1" -x c /dev/null -o "$stubs/$1"
    flags+=("-Clink-arg=-Wl,--push-state,--no-as-needed,$stubs/$1,--pop-state")
}

case $target in
x86_64-unknown-linux-gnu)
    linker=cc panic=unwind
    scripts/setup.sh build >&2
    ;;
aarch64-unknown-linux-gnu)
    linker=aarch64-linux-gnu-gcc panic=unwind
    need "$linker" gcc-aarch64-linux-gnu
    need ld.lld lld
    ln -sf "$(command -v ld.lld)" "$stubs/ld.lld"
    flags+=("-Clink-arg=-B$stubs")
    # The linker marks the library for BTI if every part of it has the mark. That takes a standard library that is
    # built here, and a libgcc with landing pads.
    if ! has_target; then
        export RUSTFLAGS=-Zbranch-protection=bti
        if libgcc=$(scripts/cross/download.sh libgcc-bti); then
            ln -sf "$libgcc"/usr/lib/gcc-cross/aarch64-linux-gnu/*/libgcc{,_eh}.a "$stubs"
            flags+=("-Lnative=$stubs")
        else
            echo "build: using the compiler's own libgcc, so the library may not be marked for BTI" >&2
        fi
    fi
    ;;
x86_64-unknown-linux-musl)
    linker=musl-gcc
    need "$linker" musl-tools
    need ld.lld lld
    export RUSTFLAGS="-Ctarget-feature=-crt-static -Clink-self-contained=no"
    if has_target; then
        cp "$(rustc --print sysroot)/lib/rustlib/$target/lib/self-contained/libunwind.a" "$stubs/libgcc_s.a"
    else
        "$linker" -O2 -fPIC -c scripts/cross/no_unwinder.c -o "$stubs/no_unwinder.o"
        ar rcs "$stubs/libgcc_s.a" "$stubs/no_unwinder.o"
    fi
    flags+=("-Lnative=$stubs")
    # musl has no soname, so the linker records it under the name by which it is found.
    ln -sf "$(readlink -f /lib/ld-musl-x86_64.so.1)" "$stubs/libc.so.6"
    echo 'INPUT(-l:libc.so.6)' >"$stubs/libc.so"
    link_glibc_name libpthread.so.0
    link_glibc_name libdl.so.2
    ;;
*-android*)
    linker=$(android/compiler.sh "$target")
    export RUSTFLAGS=-Cforce-unwind-tables=yes
    # Bionic has no ELF thread-local storage before API 29, and its emulation allocates and locks.
    has_target || RUSTFLAGS+=" -Zhas-thread-local=no"
    ;;
*)
    echo "build: $target is not supported" >&2
    exit 2
    ;;
esac

if [[ $name == portable* ]]; then
    sysroot=$(scripts/cross/download.sh "glibc-$oldest_glibc-${target%%-*}")/${target%%-*}-conda-linux-gnu/sysroot
    # With --sysroot alone, gcc would still find the host's libc beside its own files first.
    flags+=("-Clink-arg=--sysroot=$sysroot" "-Clink-arg=-B$sysroot/usr/lib64")
    if [[ $target == aarch64* ]]; then
        "$linker" -O2 -fPIC -mbranch-protection=bti -c scripts/cross/stat_wrappers.c -o "$stubs/stat_wrappers.o"
        ar rcs "$stubs/libstat_wrappers.a" "$stubs/stat_wrappers.o"
        flags+=("-Lnative=$stubs" -lstatic=stat_wrappers)
    fi
fi

export "CARGO_TARGET_$(tr 'a-z-' 'A-Z_' <<<"$target")_LINKER=$linker"
export CARGO_PROFILE_PRELOAD_PANIC=$panic
build=(cargo rustc --quiet --lib --crate-type cdylib --profile preload --target "$target" --target-dir "$work/$name"
    "${cargo_flags[@]}")
library=$work/$name/$target/preload/libdimmunix.so
agent=${library%/*}/libdimmunix_java.so

# The Java agent gets a manifest with the library's profile, so that both use one build of the standard library.
mkdir -p "$work/$name/agent"
ln -sfn "$PWD/src" "$work/$name/agent/src"
cat >"$work/$name/agent/Cargo.toml" <<END
package = { name = "dimmunix_java", edition = "2024", autobins = false }
lib = { path = "src/java/lib.rs" }
workspace = {}
$(sed -n '/^\[profile.preload\]/,/^$/p' Cargo.toml)
END
# The profile says whether to use LTO, since the standard library has to be built for it.
mapfile -t agent_flags < <(grep -vx -e -Clto src/java/rustc-flags)
[[ $target != x86_64* ]] || agent_flags+=("-Clink-arg=-Wl,-z,shstk")
"${build[@]}" --manifest-path "$work/$name/agent/Cargo.toml" -- "${flags[@]}" "${agent_flags[@]}" >&2

DIMMUNIX_BUILD_PRELOAD=1 DIMMUNIX_EMBED_AGENT=$agent "${build[@]}" --locked --no-default-features \
    -- "${flags[@]}" "${@:2}" >&2
if [[ $name == portable* ]]; then
    for file in "$library" "$agent"; do scripts/cross/check-versions.sh "$file" "$oldest_glibc"; done
fi
echo "$library"
