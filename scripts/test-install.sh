#!/usr/bin/env bash
# usage: test-install.sh [path] [git] [crate]. Checks that `cargo install` from each gives a working product, and
# that `dimmunix cc` finds <dimmunix.h> there, in the build folder and after `dimmunix install`.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
command -v clang >/dev/null || scripts/setup.sh cross
cc -O2 -g -pthread -Ic-tests c-tests/hangs/three_sites.c -o "$work/program"

cat >"$work/status.c" <<'EOF'
#include <dimmunix.h>
int main(void) { return DIMMUNIX_DEADLOCK_STATUS != 86; }
EOF

# usage: finds_header COMMAND FOLDER. Checks that `dimmunix cc` gives each compiler a header from under FOLDER.
finds_header() {
    for compiler in gcc clang; do
        env -i PATH="$PATH" HOME="$work/home" timeout 60 "$1" cc $compiler -Wall -Werror "$work/status.c" \
            -MD -MF "$work/status.d" -o "$work/status"
        timeout 60 "$work/status"
        grep -q "$2/.*/dimmunix.h" "$work/status.d"
    done
}

# The packaged files, which need not be committed yet.
cargo package --quiet --locked --allow-dirty --no-verify --target-dir "$work/packaging"
mkdir "$work/crate"
tar -xf "$work"/packaging/package/dimmunix-*.crate -C "$work/crate" --strip-components 1
mkdir "$work/git"
tar -c Cargo.toml Cargo.lock README.md android/wrap.sh build.rs docs include src tests | tar -x -C "$work/git"
git -C "$work/git" init --quiet
git -C "$work/git" add .
git -C "$work/git" -c user.name=test -c user.email=test@localhost commit --quiet --message snapshot

for route in "${@:-path}"; do
    case $route in
    path) source=(--path "$checkout") ;;
    git) source=(--git "file://$work/git") ;;
    crate) source=(--path "$work/crate") ;;
    *) echo "test-install: unknown route $route" >&2 && exit 2 ;;
    esac
    # A debug build of the command shares its dependencies with the tests. Cargo would also let it replace the
    # checkout's own build of this package, with whatever library it embeds, unless their profiles differ.
    cargo install --quiet --locked --debug --config profile.dev.package.dimmunix.debug=false \
        --target-dir "${CARGO_TARGET_DIR:-target}" --root "$work/$route-root" "${source[@]}"
    (
        cd "$work"
        env -i HOME="$work/$route-home" timeout 60 "$route-root/bin/dimmunix" run --restart -- ./program >output 2>&1
        grep -q 'holds mutex red' output
        grep -qx 'done' output
    )
    finds_header "$work/$route-root/bin/dimmunix" "$work/home/.cache"
    finds_header "${CARGO_TARGET_DIR:-target}/debug/dimmunix" "$work/home/.cache"
    timeout 60 "$work/$route-root/bin/dimmunix" install --prefix "$work/$route-prefix" >/dev/null
    finds_header "$work/$route-prefix/bin/dimmunix" "$work/$route-prefix"
    echo "cargo install from $route: ok"
done
