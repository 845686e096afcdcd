#!/usr/bin/env bash
# usage: package.sh [--debug]. Builds a .deb in target/debian, and prints its path. It holds what `dimmunix install`
# installs, with the portable library. --debug leaves the command unoptimized, and reuses the build of the tests.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
case $* in
'') build=(--target-dir "$target/debian/build" --config profile.release.strip=true) compression=() ;;
# With a profile of its own, this build leaves that of the tests cached. The next cargo command puts it back in place.
--debug) build=(--target-dir "$target" --debug --config profile.dev.package.dimmunix.debug=false) compression=(--fast) ;;
*) echo "usage: package.sh [--debug]" >&2 && exit 2 ;;
esac
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

scripts/setup.sh package >&2
library=$(scripts/cross/build.sh portable)
# The command uses an installed library only if it is the very one that it embeds.
DIMMUNIX_EMBED_LIBRARY=$library PATH=$work/bin:$PATH \
    cargo install --quiet --locked --no-track --path . --root "$work" "${build[@]}" >&2

usr=$work/release/usr
"$work/bin/dimmunix" install --prefix "$usr" >/dev/null
gzip -9n "$usr"/share/man/man1/*
# Debian's zsh reads site-functions only under /usr/local.
mv "$usr"/share/zsh/{site-functions,vendor-completions}

# Stripping would make the libraries differ from the embedded ones.
mkdir -p "$target/debian"
CARGO_TARGET_DIR=$work "$target/cargo-deb/bin/cargo-deb" --quiet --locked --no-build --no-strip \
    --compress-type xz --compress-system "${compression[@]}" --output "$target/debian/"
