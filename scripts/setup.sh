#!/usr/bin/env bash
# usage: setup.sh build|download|cross|package|all. Installs what is missing to build. `download` adds what
# scripts/cross/download.sh needs, `cross` the tools for other targets, and `package` those for the .deb, with
# cargo-deb in the target folder. `all` installs the Debian packages for all of these, and for tests and benchmarks.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."

missing=()
need() { command -v "$1" >/dev/null || missing+=("$2"); }
need_library() { /sbin/ldconfig -p | grep -F "$1" >/dev/null || missing+=("$2"); }

need cc gcc
[[ -e /usr/include/pthread.h ]] || missing+=(libc6-dev)
# rustup's toolchain brings its own lld.
compgen -G "$(rustc --print sysroot)/lib/rustlib/*/bin/gcc-ld/ld.lld" >/dev/null || need ld.lld lld

if [[ ${1:-} == download || ${1:-} == all ]]; then
    command -v curl >/dev/null || missing+=(curl ca-certificates)
    need ar binutils
    need xz xz-utils
    for tool in unzip zstd; do need "$tool" "$tool"; done
fi

if [[ ${1:-} == cross || ${1:-} == all ]]; then
    need clang clang
    need ld.lld lld
    need aarch64-linux-gnu-g++ g++-aarch64-linux-gnu
    need musl-gcc musl-tools
    need_library libz3.so.4 libz3-4
fi

if [[ ${1:-} == package || ${1:-} == all ]]; then
    command -v dpkg-shlibdeps >/dev/null || missing+=(dpkg-dev)
    need xz xz-utils
fi

if [[ ${1:-} == all ]]; then
    need qemu-aarch64 qemu-user
    need aapt2 aapt
    need chromium chromium
    need dot graphviz
    need make make
    [[ -e /usr/include/glib-2.0/glib.h ]] || missing+=(libglib2.0-dev)
    need pkg-config pkgconf
    compgen -G '/usr/include/*/qt5/QtCore/QMutex' >/dev/null || missing+=(qtbase5-dev)
    [[ -e /usr/include/absl/synchronization/mutex.h ]] || missing+=(libabsl-dev)
    compgen -G '/usr/include/python3*/Python.h' >/dev/null || missing+=(python3-dev)
    need valgrind valgrind
    need systemd-analyze systemd
    for tool in apksigner mksh zipalign; do need "$tool" "$tool"; done
    [[ -e /usr/share/android-framework-res/framework-res.apk ]] || missing+=(android-framework-res)
    need c++ g++
    need objdump binutils
    need /usr/bin/python3 python3
    need javac default-jdk-headless
    need node nodejs
    need prlimit util-linux
    for tool in gdb git memcached pigz shellcheck sqlite3 strace sysbench; do need "$tool" "$tool"; done
    need_library libjemalloc.so.2 libjemalloc2
    need_library libtcmalloc_minimal.so.4 libtcmalloc-minimal4
    need_library libmimalloc.so.2 libmimalloc2.0
    python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
fi

if ((${#missing[@]})); then
    if ! command -v apt-get >/dev/null; then
        echo "setup: install your system's equivalent of these Debian packages: ${missing[*]}" >&2
        exit 1
    fi
    as_root=()
    ((EUID == 0)) || as_root=(sudo)
    echo "setup: installing ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
fi

if [[ ${1:-} == package ]]; then
    # This does nothing once the version is there. The system's xz compresses, so cargo-deb needs no optimization.
    cargo install --quiet --locked --debug --config profile.dev.debug=false --no-default-features \
        --root "${CARGO_TARGET_DIR:-target}/cargo-deb" cargo-deb@3.8.0
fi
