#!/usr/bin/env bash
# usage: test-package.sh [DEB]. Installs the package into a chroot with dpkg, checks that it gives immunity there, and
# that removing it leaves nothing. Without DEB, it builds one with `package.sh --debug`.
set -euo pipefail
deb=${1:+$(realpath "$1")}
cd "$(dirname "$(readlink -f "$0")")/.."
if ((EUID != 0)); then
    echo "NOT RUN: the test of the .deb needs root" >&2
    [[ -z ${CI+set} ]] || exit 1
    exit 0
fi
deb=${deb:-$(scripts/package.sh --debug)}
work=$(mktemp -d)
root=$work/root
trap 'rm -rf --one-file-system "$work"' EXIT

fail() {
    echo "test-package: $1" >&2
    cat "$work/output" >&2
    exit 1
}

# usage: inside STATUS [NAME=VALUE...] COMMAND... Runs a command in the chroot, for at most $limit seconds, and expects
# that exit status. The mounts end with the command.
inside() {
    local status=0
    # shellcheck disable=SC2016  # The inner shell expands these.
    timeout --kill-after 5 "${limit:-60}" unshare --mount sh -c 'mount -t proc proc "$0/proc" && exec chroot "$0" "$@"' \
        "$root" env -i HOME=/root PATH=/usr/bin "${@:2}" >"$work/output" 2>&1 || status=$?
    ((status == $1)) || fail "\`${*:2}\` exited with $status, not $1"
}

said() { [[ $(<"$work/output") == "$1" ]] || fail "expected the output \`$1\`"; }
reported_once() { [[ $(grep -c 'deadlock in painters' "$work/output") == 1 ]] || fail "expected one report"; }

# Every file but dpkg's database and the user's home.
listing() { find "$root" \( -path "$root/var" -o -path "$root/root" \) -prune -o -printf '%y %P\n' | sort; }

# The chroot has the host's dpkg and C libraries. Its database lists those libraries, so dpkg checks the dependencies.
mkdir -p "$root"/{etc,proc,root,tmp,usr/{bin,lib,lib64},var/lib/dpkg/{info,updates}}
ln -s usr/bin usr/lib usr/lib64 "$root"
for tool in diff dpkg dpkg-deb dpkg-split env rm sh tar; do
    cp "$(command -v $tool)" "$root/usr/bin"
done
ldd "$root"/usr/bin/* "$(cc -print-file-name=libgcc_s.so.1)" | grep -o '[[:space:]]/[^ ]*' | sort -u |
    xargs cp --parents --target-directory "$root"
# The portable library also needs those that glibc 2.34 has since merged into libc.
dpkg-query --listfiles libc6 libgcc-s1 | grep -E '/lib(dl|m|pthread|gcc_s)\.so\.[0-9]$' |
    xargs cp --parents --target-directory "$root"
architecture=$(dpkg --print-architecture)
dpkg-query --status {libc6,libgcc-s1}:"$architecture" >"$root/var/lib/dpkg/status"
touch "$root"/var/lib/dpkg/info/{libc6,libgcc-s1}.list
cp "$deb" "$root/root/dimmunix.deb"
cc -O2 -g -pthread -Ic-tests c-tests/hangs/three_sites.c -o "$root/usr/bin/painters"
before=$(listing)

# The chroot has no ldconfig and no start-stop-daemon, which only maintainer scripts would need.
inside 0 dpkg --force-bad-path --install /root/dimmunix.deb
[[ $(dpkg-deb --ctrl-tarfile "$deb" | tar -t) != *@(inst|rm|triggers)* ]] || fail "the package has a maintainer script"
[[ -z $(ls -A "$root/etc") ]] || fail "the package wrote to /etc"
for file in include/dimmunix.h share/man/man1/dimmunix{,-run}.1.gz share/bash-completion/completions/dimmunix \
    share/zsh/vendor-completions/_dimmunix share/fish/vendor_completions.d/dimmunix.fish; do
    [[ -s $root/usr/$file ]] || fail "the package has no /usr/$file"
done
scripts/cross/check-versions.sh "$root/usr/lib/libdimmunix.so" 2.28
[[ $(readelf -WS "$root/usr/lib/libdimmunix.so") == *.dimmunix_java* ]] || fail "the library has no Java agent"
inside 0 dimmunix library
said /usr/lib/libdimmunix.so

# The package alone protects nothing. With the library, the program deadlocks once.
limit=3 inside 124 painters
said ''
inside 86 LD_PRELOAD=libdimmunix.so DIMMUNIX_ON_DEADLOCK=exit painters
reported_once
inside 0 LD_PRELOAD=libdimmunix.so DIMMUNIX_ON_DEADLOCK=exit painters
said 'done'
inside 0 dimmunix run --restart --history /root/second.history -- painters
reported_once
grep -q 'three_sites.c:' "$work/output" || fail "the report has no source line"

# The chroot has no compiler, so the packaged command compiles outside it, and the result runs inside.
env -i PATH="$PATH" HOME="$root/root" timeout 60 "$root/usr/bin/dimmunix" cc gcc -pthread -Ic-tests c-tests/races/events.c \
    -MD -MF "$work/output" -o "$root/root/events"
grep -qF "$root/usr/lib/dimmunix/include/dimmunix.h" "$work/output" || fail "dimmunix cc did not use the packaged header"
inside 0 dimmunix record -o /root/trace -- /root/events plain
inside 86 dimmunix races /root/trace
[[ ! -e $root/root/.cache ]] || fail "the command unpacked a file that the package should have"

inside 0 dpkg --force-bad-path --remove dimmunix
diff <(echo "$before") <(listing) >"$work/output" || fail "removing the package did not restore the chroot"
! grep -r dimmunix "$root/var/lib/dpkg/status" >"$work/output" || fail "dpkg still lists the package"
echo "the .deb in a chroot: ok"
