#!/usr/bin/env bash
# Unpacks Debian's Rust compiler and the source of its standard library, which can build for any target
# without rustup. Prints the folder.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/../.."
root=$(realpath -m "${CARGO_TARGET_DIR:-target}/cross/rust")

if [[ ! -d $root ]]; then
    if ! command -v apt-get >/dev/null; then
        echo "toolchain: this needs either rustup's target (rustup target add) or Debian's apt-get" >&2
        exit 1
    fi
    scripts/setup.sh cross >&2
    needs() { apt-cache depends "$1" 2>/dev/null | grep -Eom1 "$2" || true; }
    if [[ -z $(needs libstd-rust-web-dev 'libstd-rust-web-[0-9.]+') ]] && ((EUID == 0)); then apt-get update -qq >&2; fi
    runtime=$(needs libstd-rust-web-dev 'libstd-rust-web-[0-9.]+')
    if [[ -z $runtime ]]; then
        echo "toolchain: apt knows no rustc-web; run apt-get update on Debian 12, or install rustup's target" >&2
        exit 1
    fi
    mkdir -p "$root.new"
    (
        cd "$root.new"
        apt-get download -qq -o APT::Sandbox::User=root rustc-web rust-web-clippy rust-web-src libstd-rust-web-dev \
            "$runtime" "$(needs "$runtime" 'libllvm[0-9]+')" >&2
        for package in *.deb; do dpkg -x "$package" .; done
        rm ./*.deb
    )
    mv "$root.new" "$root"
fi
echo "$root"
