#!/usr/bin/env bash
# usage: build.sh TARGET [RUSTC_FLAG...]. Builds libdimmunix.so for a Rust target, and prints its path.
# With LINT=1, Debian's clippy checks the code on the way.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/../.."
target=${1:?name a target, such as aarch64-unknown-linux-gnu}
work=$(realpath -m "${CARGO_TARGET_DIR:-target}/cross")
stubs=$work/stubs/$target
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
    cargo_flags=("-Zbuild-std=std,panic_abort,panic_unwind" -Zbuild-std-features=)
fi

case $target in
aarch64-unknown-linux-gnu)
    linker=aarch64-linux-gnu-gcc panic=unwind
    need "$linker" gcc-aarch64-linux-gnu
    need ld.lld lld
    ln -sf "$(command -v ld.lld)" "$stubs/ld.lld"
    flags+=("-Clink-arg=-B$stubs")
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

export "CARGO_TARGET_$(tr 'a-z-' 'A-Z_' <<<"$target")_LINKER=$linker"
DIMMUNIX_BUILD_PRELOAD=1 CARGO_PROFILE_PRELOAD_PANIC=$panic cargo rustc --quiet --locked --lib --crate-type cdylib \
    --no-default-features --profile preload --target "$target" --target-dir "$work/$target" "${cargo_flags[@]}" \
    -- "${flags[@]}" "${@:2}" >&2
echo "$work/$target/$target/preload/libdimmunix.so"
